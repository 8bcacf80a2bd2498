name: cub200
_target_: ppoison.data.CUB200
crop: 0.875
