name: folder
_target_: ppoison.data.Folder
path: ???
crop: 1.0
white: null
alpha: null
