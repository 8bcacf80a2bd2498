name: caltech256
_target_: ppoison.data.Caltech256
crop: 0.875
