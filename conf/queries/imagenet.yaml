name: imagenet
_target_: ppoison.data.ImageNet
crop: 0.875
