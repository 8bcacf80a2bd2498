"""ppoison's part in each epoch of a Trainer: its seed, its row of the curve, the progress bar and the checkpoint."""

import random
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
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
_ON_THE_BAR = ("loss", "val_loss", "val_acc")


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


class EpochHistory(Callback):
    """Keeps a learner's history. It runs ahead of the module's hooks, so none of this relies on their calling `super`.

    `wrapper` is the learner that keeps it for a plain LightningModule, which the hooks then get as their `learner`.
    """

    def __init__(self, wrapper: Any = None) -> None:
        self.wrapper = wrapper
        self._own_loss: torch.Tensor | None = None

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        (self.wrapper or learner).start_epoch()  # a user's checkpoint may resume within an epoch

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        (self.wrapper or learner).start_epoch()

    def on_train_batch_end(self, trainer: Trainer, learner: Any, outputs: Any, batch: Any, number: int) -> None:
        learner = self.wrapper or learner
        if (loss := outputs.get("loss") if isinstance(outputs, Mapping) else outputs) is not None:
            learner.count(loss * trainer.accumulate_grad_batches if trainer.accumulate_grad_batches > 1 else loss)
        learner.finish_step()

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        (learner := self.wrapper or learner).finish_epoch()
        if "loss" in learner.history[-1] and trainer.callback_metrics.get("loss", self._own_loss) is self._own_loss:
            self._own_loss = trainer.callback_metrics["loss"] = torch.tensor(learner.history[-1]["loss"])  # to monitor

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = (self.wrapper or learner).history

    def on_load_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        (self.wrapper or learner).history = checkpoint.get("history", [])


class StandaloneHistory(EpochHistory):
    """Keeps the history under a user's own Trainer, and gives its loggers each epoch's row."""

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        if not learner.network.training:  # a new network is in eval mode, and Lightning would train it so
            learner.train()
        if (trainer.max_epochs or 0) > 0:  # the Trainer decides, and the recipe must say what was done
            learner.recipe = replace(learner.recipe, epochs=trainer.max_epochs)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        super().on_train_epoch_end(trainer, learner)
        row = learner.history[-1] | {"epoch": trainer.current_epoch}  # Lightning counts from zero
        for logger in trainer.loggers:
            logger.log_metrics(row, step=max(0, trainer.global_step - 1))


class EpochSeeder(EpochHistory):
    """Seeds each epoch of a job's training, and keeps its history."""

    def __init__(self, seed: int, log: StepLog, wrapper: Any = None) -> None:
        super().__init__(wrapper)
        self.seed, self.steps = seed, log

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        # Dropout and DP noise then repeat after a resume, with no generator's state to store.
        seed = derive_seed(self.seed, "epoch", trainer.current_epoch, trainer.global_rank)
        torch.manual_seed(seed)
        random.seed(seed)  # a user's step may draw from these two, as mixup often does
        np.random.seed(seed % 2**32)
        super().on_train_epoch_start(trainer, learner)
        self.steps.values.clear()

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(trainer, learner, checkpoint)
        checkpoint.pop("hyper_parameters", None)  # they may be objects, which loading would refuse
        checkpoint.pop("hparams_type", None)


class EpochRecorder(Checkpoint):
    """Completes each epoch's row of the curve, moves the progress bar, and saves the checkpoint to resume from.

    Lightning runs a `Checkpoint` after every other hook, by when all is logged. `wrapper` is as in `EpochHistory`.
    """

    def __init__(self, name: str, checkpoint: Path | None, log: StepLog, show: bool, wrapper: Any = None) -> None:
        self.name, self.checkpoint, self.steps, self.show, self.wrapper = name, checkpoint, log, show, wrapper
        self.bar: Any = None
        self.saved = time.monotonic()
        self._seen: dict[str, Any] = {}
        self._monitored: dict[str, float] = {}

    def setup(self, trainer: Any, learner: Any, stage: str) -> None:
        trainer.callbacks = sorted(trainer.callbacks, key=lambda callback: callback is self)  # after the module's too

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        steps, done = int(trainer.num_training_batches), len((self.wrapper or learner).history)
        if done:
            say(f"Resuming the {self.name} after epoch {done}.")
            self._step_plateau_schedules(trainer, learner, done)
        total = steps * (trainer.max_epochs or 0)
        self.bar = progress(self.name, total, "step", done=steps * done, hidden=not self.show)

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._seen = dict(trainer.callback_metrics)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        history, recipe = (self.wrapper or learner).history, (self.wrapper or learner).recipe
        history[-1] |= self._logged(trainer, history[-1].get("loss"))
        self.bar.set_postfix({name: history[-1][name] for name in _ON_THE_BAR if name in history[-1]}, refresh=False)
        if report := listener.get():
            report(history)
        due = not recipe.epoch_steps or trainer.strategy.broadcast(time.monotonic() > self.saved + _PAUSE)
        if due and self.checkpoint and not trainer.should_stop and len(history) < recipe.epochs:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            self.saved = time.monotonic()

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        names = {config.monitor for config in trainer.lr_scheduler_configs if config.reduce_on_plateau}
        checkpoint["monitored"] = {
            name: float(value) for name, value in trainer.callback_metrics.items() if name in names
        }

    def on_load_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        self._monitored = checkpoint.get("monitored", {})

    def _step_plateau_schedules(self, trainer: Trainer, learner: Any, epochs: int) -> None:
        """Lightning steps them after an epoch's checkpoint is saved, and would skip that step on resuming."""
        for config in trainer.lr_scheduler_configs if learner.automatic_optimization else ():
            if config.reduce_on_plateau and (figure := self._monitored.get(str(config.monitor))) is not None:
                if config.interval == "epoch" and epochs % config.frequency == 0:
                    learner.lr_scheduler_step(config.scheduler, figure)
                if config.monitor != "loss":  # the next epoch may not validate
                    trainer.callback_metrics[str(config.monitor)] = torch.tensor(figure)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _logged(self, trainer: Trainer, loss: float | None) -> dict[str, float]:
        """What was logged in this epoch. Of a figure that was logged at its steps, the mean."""
        # Lightning keeps a figure until it is logged again.
        fresh = {name: value for name, value in trainer.callback_metrics.items() if value is not self._seen.get(name)}
        figures = {name: float(value) for name, value in fresh.items() if (name, float(value)) != ("loss", loss)}
        figures |= {name: fmean(values) for name, values in self.steps.values.items()}
        return {
            f"logged_{name}" if name in _OURS else name: value for name, value in figures.items() if name != "epoch"
        }


First, Last = EpochSeeder, EpochRecorder  # their names in release 0.2
