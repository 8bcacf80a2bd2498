"""From a config to the user's own LightningModules and callbacks, each checked before any training."""

import pkgutil
from dataclasses import replace
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from ppoison.errors import UserError, flag, last_line, one_of
from ppoison.experiment.plan import Plan, Role
from ppoison.models import Attacker, Detector, Learner, Misinformer, SelfTrainer, Surrogate, Victim
from ppoison.models.callbacks import CallbackSpec, ModulePart, check_callback
from ppoison.models.defended_victims import OutlierExposedVictim, PrivateVictim
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.store.hashing import code_identity
from ppoison.wiring.config import Config, part, section, without

_ROLES: dict[str, type[Learner]] = {"victim": Victim, "surrogate": Surrogate, "attacker": Attacker}
_SURROGATES: dict[str, type[Learner]] = {"wrong": Misinformer, "detector": Detector}
_NEVER_CALLED = ("validation_step", "test_step", "on_validation_epoch_end", "on_test_epoch_end")
_SCOPE = ("stages", "watch_only")  # a callback's keys that are not its arguments


def with_modules_and_callbacks(cfg: Config, plan: Plan) -> Plan:
    learners: dict[str, Part[Learner] | None] = {
        "victim": None if plan.victim_checkpoint else plan.victim_training,
        "surrogate": Part(_SURROGATES.get(plan.surrogate_init, Surrogate)) if plan.trains_surrogate else None,
        "attacker": Part(SelfTrainer if plan.attacker.recipe.self_train else Attacker),
    }
    learners |= {"attacker": None} if plan.method == "probe" else {}
    modules = {name: _module(name, cfg[name].get("module")) for name in _ROLES}
    callbacks = _callbacks(cfg.get("callbacks") or {}, modules)
    roles: dict[str, Any] = {}
    for name, learner in learners.items():
        role: Role = replace(getattr(plan, name), module=modules[name], callbacks=callbacks[name])
        if learner:
            role.learner(learner)
            roles[name] = role
        elif role.module:
            say_once(f"{name}.module has no effect on a job that does not train the {name} with Lightning.")
    used = {each.name for name in roles for each in callbacks[name]}
    for name in dict.fromkeys(each.name for own in callbacks.values() for each in own if each.name not in used):
        say_once(f"callbacks.{name} has no effect on a job that trains none of its stages with Lightning.")
    return replace(plan, **roles)


def _module(role: str, path: object) -> type[Learner] | None:
    if path is None:
        return None
    wanted = f"the import path of a subclass of ppoison.models.{_ROLES[role].__name__}"
    try:
        module = pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"{role}.module {path} cannot be imported ({error}). Give {wanted}, and run from its folder or add that "
            "to PYTHONPATH."
        ) from error
    if not (isinstance(module, type) and issubclass(module, _ROLES[role])):
        raise UserError(f"{role}.module must be {wanted}, which {path} is not. A network goes in {role}.arch.")
    if issubclass(module, PrivateVictim | OutlierExposedVictim):
        raise UserError(
            f"{path} trains a defense's own victim. Name it in defense.training._target_, not victim.module."
        )
    if module is _ROLES[role]:
        return None
    if idle := [name for name in _NEVER_CALLED if getattr(module, name) is not getattr(_ROLES[role], name)]:
        say_once(f"Warning: {path}.{idle[0]} is never called, since a stage only trains. Log from a training hook.")
    with section(f"{role}.module", {}):
        ModulePart(module).check(network=None, recipe=None, held_out=None, unlabelled=None, outliers=None, turns=None)
    return module


def _callbacks(nodes: Any, modules: dict[str, type[Learner] | None]) -> dict[str, list[CallbackSpec]]:
    if not isinstance(nodes, dict) or "_target_" in nodes:
        raise UserError("Each callback needs a name: +callbacks.NAME._target_=CLASS.")
    by_role: dict[str, list[CallbackSpec]] = {role: [] for role in _ROLES}
    for name, node in ((name, node) for name, node in nodes.items() if node is not None):
        if not isinstance(node, dict) or "_target_" not in node:
            raise UserError(f"callbacks.{name} names no class. Add +callbacks.{name}._target_=CLASS.")
        with section(f"callbacks.{name}", node):
            stages = node.get("stages", list(_ROLES))
            stages = [one_of("stages", each, _ROLES) for each in (stages if isinstance(stages, list) else [stages])]
            identity = _identity(arguments := without(node, _SCOPE))
            watches = flag("watch_only", node.get("watch_only", False))
            spec = CallbackSpec(name, partial(_made, arguments), {} if watches else identity)
            others_log = any(_is_own(each) for each in nodes.values() if each is not node)
            check_callback(spec.make(), others_log=others_log or all(modules[each] for each in stages))
        for stage in dict.fromkeys(stages):
            by_role[stage].append(spec)
    return by_role


def _is_own(node: Any) -> bool:
    """Lightning's own callbacks log no figure that another could monitor."""
    return isinstance(node, dict) and "lightning" not in str(node.get("_target_")).partition(".")[0]


def _identity(node: Any) -> Any:
    """The node, with the code of each class that it names."""
    if not isinstance(node, dict):
        return [_identity(each) for each in node] if isinstance(node, list) else node
    named = {"_target_": code_identity(part(node).target)} if "_target_" in node else {}
    return {key: _identity(each) for key, each in node.items()} | named


def _made(node: Config) -> Any:
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise UserError(f"it cannot be made ({last_line(error.__cause__ or error)}). Correct its keys.") from error
