"""The LightningModules: a network, a recipe and a loss for each role."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from ppoison.data import Images, Split, TrainingData
from ppoison.data.augment import warp
from ppoison.data.images import to_float
from ppoison.errors import UserError
from ppoison.models.network import Network, predict
from ppoison.models.recipe import Recipe
from ppoison.runtime.devices import has_bfloat16


class Diverged(UserError):
    """Training reached a loss or weights that are not finite."""


class Learner(LightningModule):
    """Trains `network` by `recipe`. `history` gains a row each epoch, with all that `self.log` was given."""

    def __init__(self, network: Network, recipe: Recipe) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.history: list[dict[str, float]] = []

    def data(self, images: Images, targets: Tensor, seed: int) -> TrainingData:
        """The batches that the recipe asks for."""
        options = {name: getattr(self.recipe, name) for name in ("batch_size", "augment", "epoch_steps", "balance")}
        return TrainingData(images, targets, seed=seed, **options)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def loss(self, x: Tensor, targets: Tensor) -> Tensor:
        """Cross-entropy, against labels or posteriors."""
        return F.cross_entropy(self.network(x), targets)

    def facts(self) -> dict[str, float]:
        """What the finished training adds to a job's result."""
        return {}

    def training_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> Tensor:
        narrow = self.recipe.bfloat16 and has_bfloat16(self.device)
        with torch.autocast(self.device.type, torch.bfloat16) if narrow else nullcontext():
            return self.loss(*batch)

    def start_epoch(self) -> None:
        self._total, self._steps = torch.zeros((), device=self.device), 0
        self._lr = self.trainer.optimizers[0].param_groups[0]["lr"]

    def count(self, loss: Tensor) -> None:
        self._total += loss.detach()  # read once an epoch, so that no step waits for the device
        self._steps += 1

    def finish_step(self) -> None:
        """What must follow each step, even where a subclass overrides Lightning's hook."""

    def finish_epoch(self) -> None:
        """Record the epoch, or stop if it diverged."""
        loss = self.trainer.strategy.reduce(self._total / max(1, self._steps), reduce_op="mean")
        if not torch.stack([loss.isfinite(), *(each.isfinite().all() for each in self.parameters())]).all():
            raise Diverged(
                f"{type(self).__name__} training diverged in epoch {self.current_epoch + 1}: the loss or the weights "
                f"are not finite. Lower its lr, which is {self.recipe.lr:g}."
            )
        self.history.append({"epoch": self.current_epoch + 1, "loss": float(loss), "lr": self._lr})

    def make_optimizer(self) -> Optimizer:
        return self.recipe.optimizer_for(self.network.parameters())

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        return [optimizer], [self.recipe.scheduler_for(optimizer, lambda: int(self.trainer.estimated_stepping_batches))]


class Victim(Learner):
    """The classifier that is served, trained on labels."""


class Attacker(Learner):
    """The thief's copy, trained on soft answers."""

    def data(self, images: Images, targets: Tensor, seed: int) -> TrainingData:
        if self.recipe.temperature != 1 or self.recipe.smoothing:
            targets = (targets ** (1 / self.recipe.temperature)).clamp(min=self.recipe.smoothing / targets.shape[1])
            targets = targets / targets.sum(1, keepdim=True).clamp(min=1e-30)
        return super().data(images, targets, seed)


class SelfTrainer(Attacker):
    """A copy that also learns from `unlabelled` images, as in FixMatch (Sohn et al., 2020).

    After the first fifth of its training, the labels of which it is sure become targets for strong warps.
    """

    sure = 0.8  # smoothed targets hold its confidence below 0.92

    def __init__(self, network: Network, recipe: Recipe, unlabelled: Images) -> None:
        super().__init__(network, recipe)
        self.unlabelled = unlabelled

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        size = max(2, self.recipe.batch_size // 2 // self.trainer.world_size)
        picks = torch.randint(len(self.unlabelled), (int(self.trainer.num_training_batches), size))
        self._unlabelled: Iterator[Tensor] = self.unlabelled.stream(list(picks), self.device)

    def loss(self, x: Tensor, targets: Tensor) -> Tensor:
        if self.current_epoch < self.recipe.epochs / 5:
            return super().loss(x, targets)
        others = to_float(next(self._unlabelled))
        with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
            strong = warp(others, torch.default_generator, 1.5)
        # With gradients on: autocast would otherwise keep, for the next pass, casts of the weights that have none.
        confidence, labels = self.network(others).detach().float().softmax(1).max(1)
        logits = self.network(torch.cat([x, strong]))
        guessed = F.cross_entropy(logits[len(x) :], labels, reduction="none", label_smoothing=self.recipe.smoothing)
        return F.cross_entropy(logits[: len(x)], targets) + (guessed * (confidence > self.sure)).mean()


class Surrogate(Learner):
    """The defender's stand-in for the attacker. Given `held_out`, it stops on reaching `target_acc` there."""

    def __init__(
        self, network: Network, recipe: Recipe, held_out: Split | None = None, target_acc: float = 1.0
    ) -> None:
        super().__init__(network, recipe)
        self.held_out, self.target_acc, self._checked = held_out, target_acc, -1

    def facts(self) -> dict[str, float]:
        if self.held_out is None:
            return {}
        self.network.eval()
        correct = predict(self.network, self.held_out.images).argmax(1) == self.held_out.labels
        self.network.train()
        return {"surrogate_acc": int(correct.sum()) / len(correct)}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self.finish_step()

    def finish_step(self) -> None:
        if self.held_out is not None and self._checked != self.global_step and is_check_step(self.global_step):
            self._checked = self.global_step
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
