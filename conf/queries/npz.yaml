name: npz
_target_: ppoison.data.Npz
path: ???
white: null
alpha: null
