"""Runs a Lightning Trainer for one stage: seeded by epoch, resumable, with one progress bar."""

import gc
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelPruning, ModelSummary
from pytorch_lightning.plugins import CheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from ppoison.data import TrainingData
from ppoison.data.images import CPU
from ppoison.data.transforms import all_seeded
from ppoison.errors import UserError
from ppoison.models import Learner, packages
from ppoison.models.epochs import EpochRecorder, EpochSeeder, History, StepLog, listener
from ppoison.runtime.console import quieten_libraries
from ppoison.runtime.team import Team
from ppoison.store import storage

# Trainer options that say where or how fast a stage runs, and so stay out of its cache key.
_PLACEMENT = ("benchmark", "deterministic", "profiler", "detect_anomaly", "enable_progress_bar")


@dataclass(frozen=True)
class Training:
    """Where and how networks are trained.

    Attributes:
        device: This process's device.
        options: Further arguments of Lightning's Trainer, such as `precision`.
        ranks: Under DDP, makes the Trainer's arguments that spread it over the team.
    """

    device: torch.device = CPU
    options: Mapping[str, Any] = field(default_factory=dict)
    compile: bool = False
    team: Team = field(default_factory=Team)
    ranks: Callable[[], dict[str, Any]] | None = None

    @property
    def identity(self) -> dict[str, Any]:
        """What a cache key needs to know of it."""
        options = {name: value for name, value in self.options.items() if name not in _PLACEMENT}
        return {name: value for name, value in options.items() if (name, value) not in _DEFAULTS}

    def alone(self) -> "Training":
        """The same on this rank's device only."""
        return Training(self.device, self.options, self.compile)

    def fit(
        self,
        name: str,
        learner: Learner,
        data: TrainingData,
        *,
        workdir: Path | None = None,
        on_epoch: Callable[[History], None] | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        """Train `learner`. Given `workdir`, each epoch is saved there, and training resumes from there."""
        quieten_libraries()
        data, module = learner.batches_for(data), learner.module_to_fit()
        package = packages.package_of(module)
        prunes = any(packages.is_instance(callback, ModelPruning) for callback in callbacks)
        checkpoint = workdir / "last.pt" if workdir and not prunes else None  # Lightning's would lack the masks
        resume = self.team.share(self.team.leads and checkpoint is not None and bool(storage.load(checkpoint)))
        options: dict[str, Any] = {"log_every_n_steps": 1, "num_sanity_val_steps": 0, **self.options}
        if not data.val_dataloader():
            options["limit_val_batches"] = 0
        log = packages.adapted(StepLog(), package)
        epochs = EpochRecorder(name, checkpoint, log, options.pop("enable_progress_bar", True), learner)
        may_log = bool(callbacks) or not type(module).__module__.startswith("ppoison.")
        options |= self.ranks() if self.ranks else self._one_device()
        options["plugins"] = [packages.adapted(plugin, package) for plugin in (*options["plugins"], _Storage())]
        options["enable_model_summary"] = any(packages.is_instance(callback, ModelSummary) for callback in callbacks)
        callbacks = [EpochSeeder(data.seed, log, learner), *callbacks, epochs]
        trainer = package.Trainer(
            max_epochs=learner.recipe.epochs,
            callbacks=[packages.adapted(callback, package) for callback in callbacks],
            default_root_dir=workdir,  # on SLURM, Lightning resumes any hpc_ckpt file that it finds there
            logger=log if may_log else False,  # a logger costs a little at every step
            enable_progress_bar=False,
            use_distributed_sampler=False,
            **options,
        )
        # Older torch gets BatchNorm's channels-last gradients wrong on an Apple GPU, and pruning needs plain strides.
        if self.device.type == "mps" or prunes:
            learner.network.use_channels_last(False)
        if self.compile:
            (learner.network if module is learner else module).compile()
        if module is not learner:
            learner.to(self.device).trainer = trainer
        earlier = listener.set(on_epoch)
        try:
            with all_seeded(data.seed), _explained(name):
                data = packages.adapted(data, package)
                trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resume else None)
        finally:
            epochs.close()
            listener.reset(earlier)
        # The Trainer is a knot of cycles. Left to the collector, it would keep the learner, the gradients and the
        # optimiser's state on the GPU, and a forked loader that collected them would abort.
        learner.trainer = module.trainer = data.trainer = None
        del trainer, options, callbacks
        gc.collect()
        learner.zero_grad()
        learner.to(self.device).eval()

    def _one_device(self) -> dict[str, Any]:
        return {
            "accelerator": self.device.type,
            "devices": [self.device.index or 0] if self.device.type == "cuda" else 1,
            "plugins": [LightningEnvironment()],  # or Lightning would take over SLURM's requeue
        }


_DEFAULTS = [("precision", "32-true"), ("precision", 32), ("precision", "32"), ("gradient_clip_val", None)]


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn Lightning's complaints about a user's module or callback into messages with ppoison's remedy."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if packages.is_instance(error, SIGTERMException):  # Lightning would exit with status 0
            raise SystemExit(128 + signal.SIGTERM) from None
        if "conditioned on metric" in str(error):
            raise UserError(
                f"The {name}'s training monitors a figure that nothing logs. If it needs a validation split, add "
                f"dataset.val_share=0.1. {error}"
            ) from error
        if "parameters that were not used in producing the loss" in str(error):
            raise UserError(
                f"Some of the {name}'s parameters get no gradient, and DDP waits for them. Freeze them, or add "
                "trainer.strategy=ddp_find_unused_parameters_true."
            ) from error
        if packages.is_instance(error, MisconfigurationException):
            raise UserError(f"The {name} cannot be trained: {error}") from error
        raise


class _Storage(CheckpointIO):
    """Lightning's checkpoints, written like every other stored file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        storage.save(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
