name: cifar10
_target_: ppoison.data.CIFAR10
