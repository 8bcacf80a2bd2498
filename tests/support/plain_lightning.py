"""Plain LightningModules, which know nothing of ppoison, for the 3×8×10 bars of `own_data`."""

import os
import signal

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn


class Steps:
    """The body of a module, for the base class of either package."""

    def __init__(self, num_classes=3, width=6, lr=0.02):
        super().__init__()
        self.save_hyperparameters()
        self.frozen = nn.BatchNorm2d(3).eval().requires_grad_(False)
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(240, width), nn.ReLU(), nn.Linear(width, num_classes))

    def forward(self, x):
        return self.layers(self.frozen(x))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] * 0.5, batch[1]

    def training_step(self, batch, batch_index):
        if os.environ.get("KILL_IN_EPOCH") == str(self.current_epoch) and batch_index == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        self.log("ranks", float(self.trainer.world_size))
        return F.cross_entropy(self(batch[0]), batch[1], label_smoothing=0.2)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.hparams.lr)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=0.5, patience=0, threshold=9, threshold_mode="abs"
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": "val_loss", "strict": False}}

    def test_step(self, batch):
        raise AssertionError("A job never calls this.")


class Lit(Steps, pl.LightningModule):
    pass


class Template(pl.LightningModule):
    """As in lightning-hydra-template, it is handed its network and its optimizer. It reads batches as dicts."""

    def __init__(self, net, optimizer):
        super().__init__()
        self.net, self.optimizer = net, optimizer
        self.automatic_optimization = False

    def forward(self, x):
        return self.net(x.flatten(1))

    def training_step(self, batch, batch_index):
        self.optimizers().zero_grad()
        self.manual_backward(F.cross_entropy(self(batch["image"]), batch["label"]))
        self.optimizers().step()

    def validation_step(self, batch, batch_index):
        self.log("val/epoch", abs(self.current_epoch - 1.0))

    def configure_optimizers(self):
        return self.optimizer(self.parameters())

    def configure_callbacks(self):
        return [pl.callbacks.ModelCheckpoint(monitor="val/epoch"), pl.callbacks.TQDMProgressBar()]


class Stepless(pl.LightningModule):
    def forward(self, x):
        return x.mean((2, 3))


def __getattr__(name):
    """Importing `lightning` takes a second, which only the tests of `Unified` spend."""
    if name != "Unified":
        raise AttributeError(name)
    import lightning

    globals()[name] = type(name, (Steps, lightning.LightningModule), {"__module__": __name__})
    return globals()[name]
