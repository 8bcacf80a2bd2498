"""ppoison's part in each epoch of a Trainer: its seed, its row of the curve, the progress bar and the checkpoint."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import Logger

from ppoison.errors import UserError
from ppoison.runtime.console import progress, say
from ppoison.store.hashing import derive_seed

History = list[dict[str, float]]
# Who is told of each finished epoch. It may score the test set, so nothing that the Trainer holds leads to it.
listener: ContextVar[Callable[[History], None] | None] = ContextVar("listener", default=None)

_PAUSE = 30  # the least seconds between the checkpoints of epochs that are only a few steps long
_OURS = ("loss", "lr", "test_acc", "fidelity")


class _NoSuchCall(UserError, AttributeError):
    """Lightning probes its logger with `hasattr`."""


class StepLog(Logger):
    """Takes what is logged during an epoch's steps."""

    name, version = "ppoison", 0

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, list[float]] = defaultdict(list)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for name, value in metrics.items():
            self.values[name].append(float(value))

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The tracker has the whole config already."""

    def __getattr__(self, name: str) -> Any:
        raise _NoSuchCall(f"The logger has no {name}, since a cached stage replays only its figures. Use self.log.")


class First(Callback):
    """Runs ahead of the user's callbacks and module, so none of this relies on their calling `super`."""

    def __init__(self, seed: int, log: StepLog) -> None:
        self.seed, self.steps = seed, log

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        # Dropout and DP noise then repeat after a resume, with no generator's state to store.
        torch.manual_seed(derive_seed(self.seed, "epoch", trainer.current_epoch, trainer.global_rank))
        learner.start_epoch()
        self.steps.values.clear()

    def on_train_batch_end(self, trainer: Trainer, learner: Any, outputs: Any, batch: Any, number: int) -> None:
        if (loss := outputs.get("loss") if isinstance(outputs, Mapping) else outputs) is not None:
            learner.count(loss * trainer.accumulate_grad_batches if trainer.accumulate_grad_batches > 1 else loss)
        learner.finish_step()

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        learner.finish_epoch()
        if "loss" not in trainer.callback_metrics or getattr(self, "_own", None) is trainer.callback_metrics["loss"]:
            self._own = trainer.callback_metrics["loss"] = torch.tensor(learner.history[-1]["loss"])  # to monitor

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = learner.history
        checkpoint.pop("hyper_parameters", None)  # they may be objects, which loading would refuse

    def on_load_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        learner.history = checkpoint["history"]


class Last(Checkpoint):
    """Lightning runs a `Checkpoint` after every other hook, by when all is logged."""

    def __init__(self, name: str, checkpoint: Path | None, log: StepLog, show: bool) -> None:
        self.name, self.checkpoint, self.steps, self.show = name, checkpoint, log, show
        self.bar: Any = None
        self.saved = time.monotonic()
        self._seen: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        steps, done = int(trainer.num_training_batches), len(learner.history)
        if done:
            say(f"Resuming the {self.name} after epoch {done}.")
        total = steps * (trainer.max_epochs or 0)
        self.bar = progress(self.name, total, "step", done=steps * done, hidden=not self.show)

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._seen = dict(trainer.callback_metrics)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        learner.history[-1] |= self._logged(trainer, learner.history[-1]["loss"])
        self.bar.set_postfix(loss=learner.history[-1]["loss"], refresh=False)
        if report := listener.get():
            report(learner.history)
        due = not learner.recipe.epoch_steps or trainer.strategy.broadcast(time.monotonic() > self.saved + _PAUSE)
        if due and self.checkpoint and not trainer.should_stop and len(learner.history) < learner.recipe.epochs:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            self.saved = time.monotonic()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _logged(self, trainer: Trainer, loss: float) -> dict[str, float]:
        """What was logged in this epoch. Of a figure that was logged at its steps, the mean."""
        # Lightning keeps a figure until it is logged again.
        fresh = {name: each for name, each in trainer.callback_metrics.items() if each is not self._seen.get(name)}
        figures = {name: float(each) for name, each in fresh.items() if (name, float(each)) != ("loss", loss)}
        figures |= {name: fmean(values) for name, values in self.steps.values.items()}
        return {f"logged_{name}" if name in _OURS else name: each for name, each in figures.items() if name != "epoch"}
