name: scribbles
_target_: ppoison.data.Scribbles
count: 10000
