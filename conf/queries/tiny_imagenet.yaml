name: tiny_imagenet
_target_: ppoison.data.TinyImageNet
