name: fashion_mnist
_target_: ppoison.data.FashionMNIST
