"""The LightningModules: a network, a recipe and a loss for each role."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from ppoison.data import Images, Split, TrainingData
from ppoison.data.augment import AUGMENTATIONS
from ppoison.errors import UserError, number, one_of, whole
from ppoison.models.network import Network, predict

_OPTIMIZERS: dict[str, Callable[[Any, "Recipe"], Optimizer]] = {
    "sgd": lambda weights, r: torch.optim.SGD(weights, r.lr, momentum=r.momentum, weight_decay=r.weight_decay),
    "adam": lambda weights, r: torch.optim.Adam(weights, r.lr, weight_decay=r.weight_decay),
}


@dataclass(frozen=True)
class Recipe:
    """How a network is trained. The rate is multiplied by `lr_decay` every `lr_step` epochs."""

    epochs: int = 30
    batch_size: int = 64
    optimizer: str = "sgd"
    lr: float = 0.1
    momentum: float = 0.5
    weight_decay: float = 0.0
    lr_step: int = 50
    lr_decay: float = 0.1
    augment: str = "none"

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "lr_step"):
            object.__setattr__(self, name, whole(name, getattr(self, name)))
        for name in ("lr", "momentum", "weight_decay", "lr_decay"):
            number(name, getattr(self, name), above=name == "lr")
        one_of("optimizer", self.optimizer, _OPTIMIZERS)
        one_of("augment", self.augment, AUGMENTATIONS)


class Diverged(UserError):
    """Training reached a loss or weights that are not finite."""


class Learner(LightningModule):
    """Trains `network` by `recipe`. `history` gains a row each epoch."""

    def __init__(self, network: Network, recipe: Recipe) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.history: list[dict[str, float]] = []

    def data(self, images: Images, targets: Tensor, seed: int) -> TrainingData:
        """The batches that the recipe asks for."""
        return TrainingData(images, targets, batch_size=self.recipe.batch_size, augment=self.recipe.augment, seed=seed)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def loss(self, x: Tensor, targets: Tensor) -> Tensor:
        """Cross-entropy, against labels or posteriors."""
        return F.cross_entropy(self.network(x), targets)

    def facts(self) -> dict[str, float]:
        """What the finished training adds to a job's result."""
        return {}

    def training_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> Tensor:
        loss = self.loss(*batch)
        self._total += loss.detach()  # read once an epoch, so that no step waits for the device
        self._steps += 1
        return loss

    def on_train_epoch_start(self) -> None:
        self._total, self._steps = torch.zeros((), device=self.device), 0
        self._lr = self.trainer.optimizers[0].param_groups[0]["lr"]

    def finish_epoch(self) -> None:
        """Record the epoch, or stop if it diverged."""
        loss = self.trainer.strategy.reduce(self._total / self._steps, reduce_op="mean")
        if not torch.stack([loss.isfinite(), *(each.isfinite().all() for each in self.parameters())]).all():
            raise Diverged(
                f"{type(self).__name__} training diverged in epoch {self.current_epoch + 1}: the loss or the weights "
                f"are not finite. Lower its lr, which is {self.recipe.lr:g}."
            )
        self.history.append({"epoch": self.current_epoch + 1, "loss": float(loss), "lr": self._lr})

    def make_optimizer(self) -> Optimizer:
        return _OPTIMIZERS[self.recipe.optimizer](self.network.parameters(), self.recipe)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, self.recipe.lr_step, self.recipe.lr_decay)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


class Victim(Learner):
    """The classifier that is served, trained on labels."""


class Attacker(Learner):
    """The thief's copy, trained on soft answers."""


class Surrogate(Learner):
    """The defender's stand-in for the attacker. Given `held_out`, it stops on reaching `target_acc` there."""

    def __init__(
        self, network: Network, recipe: Recipe, held_out: Split | None = None, target_acc: float = 1.0
    ) -> None:
        super().__init__(network, recipe)
        self.held_out, self.target_acc = held_out, target_acc

    def facts(self) -> dict[str, float]:
        if self.held_out is None:
            return {}
        self.network.eval()
        correct = predict(self.network, self.held_out.images).argmax(1) == self.held_out.labels
        self.network.train()
        return {"surrogate_acc": int(correct.sum()) / len(correct)}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        if self.held_out is not None and is_check_step(self.global_step):
            reached = self.facts()["surrogate_acc"] >= self.target_acc
            self.trainer.should_stop = self.trainer.strategy.broadcast(reached)


def is_check_step(step: int) -> bool:
    """Accuracy climbs fastest at first, so check at every step at first, and then 32 times for each doubling."""
    return step % 2 ** max(0, step.bit_length() - 6) == 0


class Misinformer(Learner):
    """Trained to be wrong: its loss is −log(1 − g(x)_label)."""

    def loss(self, x: Tensor, targets: Tensor) -> Tensor:
        logits = self.network(x).float()
        return (logits.logsumexp(1) - logits.scatter(1, targets[:, None], -torch.inf).logsumexp(1)).mean()
