# @package _global_
defaults:
  - /recipe/items
  - _self_

dataset:
  name: datamodule
  _target_: ppoison.data.DataModule
  datamodule: ??? # a LightningDataModule, as {_target_: CLASS, ARGUMENT: VALUE}
