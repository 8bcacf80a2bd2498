name: cifar100
_target_: ppoison.data.CIFAR100
