name: emnist_letters
_target_: ppoison.data.EMNIST
split: letters
