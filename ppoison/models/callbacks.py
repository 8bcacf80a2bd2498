"""A user's Lightning callbacks and LightningModules: which can work here, and what a cache key knows of them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pytorch_lightning import Callback, callbacks

from ppoison.errors import RuledOut, UserError
from ppoison.models.learners import Learner, Victim
from ppoison.part import Part

__all__ = ["CallbackSpec"]

_CANNOT_WORK = {
    callbacks.Checkpoint: (
        "each stage is checkpointed and resumed already, and its final weights are kept in the cache. "
        "python -m ppoison.export writes a job's networks"
    ),
    callbacks.ProgressBar: "each stage has a bar already, which trainer.enable_progress_bar turns off",
    callbacks.BatchSizeFinder: "the batches are drawn by the recipe. Sweep batch_size",
    callbacks.LearningRateFinder: "its search would disturb the seeded batches and the schedule. Sweep lr",
    callbacks.BasePredictionWriter: "a stage only trains, and never calls Trainer.predict",
}
_OTHER_LOOPS = ("on_validation", "on_test", "on_predict", "on_sanity")


@dataclass(frozen=True)
class CallbackSpec:
    """`make` gives a new callback for each training. One with no `identity` only watches, and is in no cache key."""

    name: str
    make: Callable[[], Callback]
    identity: Mapping[str, Any] = field(default_factory=dict)


def check_callback(callback: object, *, others_log: bool) -> None:
    """`others_log` is whether a module or another callback could log a figure for it to monitor."""
    name = type(callback).__name__
    if not isinstance(callback, Callback):
        raise UserError(f"{name} is not a pytorch_lightning.Callback. Subclass that, and not lightning.pytorch's.")
    for kind, reason in _CANNOT_WORK.items():
        if isinstance(callback, kind):
            raise UserError(f"{name} cannot work here: {reason}. Remove it.")
    monitor = getattr(callback, "monitor", "loss")
    if monitor in ("test_acc", "fidelity"):
        raise UserError(f"{name} cannot monitor {monitor}: the test set must select nothing. Monitor loss.")
    if isinstance(callback, callbacks.EarlyStopping) and monitor != "loss" and not others_log:
        raise UserError(
            f"{name} monitors {monitor}, which nothing logs: a stage has no validation loop. Monitor loss, or log a "
            "figure from a module of your own."
        )
    hooks = [each for each in vars(Callback) if each.startswith("on_") and _overrides(type(callback), Callback, each)]
    if hooks and all(each.startswith(_OTHER_LOOPS) for each in hooks):
        raise UserError(f"{name} would never run: a stage only trains, and never calls {hooks[0]}. Use on_train_*.")


class ModulePart(Part[Learner]):
    """A user's module, whose `__init__` may hand `**kwargs` on to its parent's."""

    def takes(self, name: str) -> bool:
        for each in (vars(each).get("__init__") for each in getattr(self.target, "__mro__", ())):
            if each:
                parameters = inspect.signature(each).parameters
                if name in parameters or all(p.kind != p.VAR_KEYWORD for p in parameters.values()):
                    return name in parameters
        return False


def combined(learner: Any, module: type[Learner]) -> type[Learner]:
    """The user's `module` as the role's `learner`, which a defense or a thief may have made a special one."""
    if issubclass(module, learner):
        return module
    special = vars(learner)
    clashes = {
        "loss": "loss" in special,
        "training_step": "loss" in special and not {"super", "loss"} & set(module.training_step.__code__.co_names),
        "configure_optimizers": "make_optimizer" in special
        and not {"super", "make_optimizer"} & set(module.configure_optimizers.__code__.co_names),
    }
    for method, clash in clashes.items():
        if clash and _overrides(module, Learner, method):
            where = " and name that in defense.training._target_" * issubclass(learner, Victim)
            raise RuledOut(
                f"This job trains with {learner.__name__}, and the {method} of {module.__name__} does not fit into "
                f"that. Subclass {learner.__name__} itself{where}, or choose another defense or thief."
            )
    return type(module.__name__, (learner, module), {"__module__": module.__module__})


def _overrides(child: type, parent: type, method: str) -> bool:
    return getattr(child, method) is not getattr(parent, method)
