name: mnist_sample
_target_: ppoison.data.MNISTSample
