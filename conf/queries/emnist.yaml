name: emnist
_target_: ppoison.data.EMNIST
split: balanced
