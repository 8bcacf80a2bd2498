# A folder for each job, under its launch's name. Any other Lightning logger takes a file like this one.
_target_: pytorch_lightning.loggers.TensorBoardLogger
save_dir: ${paths.outputs}/tensorboard
name: ""
