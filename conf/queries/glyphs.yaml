name: glyphs
_target_: ppoison.data.Glyphs
count: 10000
