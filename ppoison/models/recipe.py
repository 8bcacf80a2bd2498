"""How a network is trained: its optimiser, its rate, and how its batches are drawn."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch.optim import Optimizer

from ppoison.data.augment import AUGMENTATIONS
from ppoison.errors import UserError, flag, number, one_of, whole

_OPTIMIZERS: dict[str, Callable[[Any, "Recipe"], Optimizer]] = {
    "sgd": lambda weights, r: torch.optim.SGD(weights, r.lr, momentum=r.momentum, weight_decay=r.weight_decay),
    "adam": lambda weights, r: torch.optim.Adam(weights, r.lr, weight_decay=r.weight_decay),
    "adamw": lambda weights, r: torch.optim.AdamW(weights, r.lr, weight_decay=r.weight_decay, foreach=True),
}
_WARM_UP = 0.15

# The fields that came after the first release, with the defaults at which they stay out of a cache key.
ADDED = {
    "schedule": "step",
    "epoch_steps": None,
    "balance": 0.0,
    "bfloat16": False,
    "temperature": 1.0,
    "smoothing": 0.0,
    "self_train": False,
}


@dataclass(frozen=True)
class Recipe:
    """How a network is trained.

    Attributes:
        schedule: With "step", the rate is multiplied by `lr_decay` every `lr_step` epochs. With "one_cycle", it
            climbs to `lr` and falls to zero, so that training settles.
        epoch_steps: If set, an epoch is this many random batches, so that 100 images train as long as 5,000.
        balance: In those, an image's chance is its class's size to the power of minus this.
        bfloat16: Compute in bfloat16 on hardware that has it.
        temperature: An attacker's targets are raised to the power of 1/T, which brings out the small probabilities.
        smoothing: Each of them is then lifted to at least this over the number of classes.
        self_train: An attacker also learns from the images of its pool that it did not ask about.
    """

    epochs: int = 30
    batch_size: int = 64
    optimizer: str = "sgd"
    lr: float = 0.1
    momentum: float = 0.5
    weight_decay: float = 0.0
    lr_step: int = 50
    lr_decay: float = 0.1
    augment: str = "none"
    schedule: str = "step"
    epoch_steps: int | None = None
    balance: float = 0.0
    bfloat16: bool = False
    temperature: float = 1.0
    smoothing: float = 0.0
    self_train: bool = False

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "lr_step", *["epoch_steps"] * (self.epoch_steps is not None)):
            object.__setattr__(self, name, whole(name, getattr(self, name)))
        for name in ("lr", "momentum", "weight_decay", "lr_decay", "temperature"):
            number(name, getattr(self, name), above=name in ("lr", "temperature"))
        for name in ("balance", "smoothing"):
            number(name, getattr(self, name), high=1)
        for name in ("bfloat16", "self_train"):
            flag(name, getattr(self, name))
        one_of("optimizer", self.optimizer, _OPTIMIZERS)
        one_of("augment", self.augment, AUGMENTATIONS)
        one_of("schedule", self.schedule, ("step", "one_cycle"))
        if self.balance and self.epoch_steps is None:
            raise UserError("balance needs random batches. Set epoch_steps too.")

    @property
    def identity(self) -> dict[str, Any]:
        """What a cache key needs to know of it."""
        return {name: each for name, each in asdict(self).items() if (name, each) not in ADDED.items()}

    def optimizer_for(self, weights: Any) -> Optimizer:
        return _OPTIMIZERS[self.optimizer](weights, self)

    def scheduler_for(self, optimizer: Optimizer, steps: Callable[[], int]) -> dict[str, Any]:
        """As Lightning takes it. `steps` gives the length of the whole training."""
        if self.schedule == "step":
            return {"scheduler": torch.optim.lr_scheduler.StepLR(optimizer, self.lr_step, self.lr_decay)}
        total = steps()

        def share(step: int) -> float:
            done = (step + 0.5) / total
            return min(done / _WARM_UP, (1 + math.cos(math.pi * max(0, done - _WARM_UP) / (1 - _WARM_UP))) / 2)

        return {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, share), "interval": "step"}
