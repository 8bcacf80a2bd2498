name: mnist
_target_: ppoison.data.MNIST
