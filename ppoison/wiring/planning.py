"""From a config to a checked `Plan`. Whatever is wrong with the input is found here, before any training."""

import os
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from ppoison.attacks import Attack
from ppoison.data import Dataset, Environment, Images, Shape
from ppoison.data.decode import MOST_PIXELS
from ppoison.data.user import UserSource
from ppoison.defenses import Defense, NoDefense
from ppoison.errors import UserError, flag, number, one_of, whole
from ppoison.experiment import STOPS
from ppoison.experiment.plan import Plan, Role
from ppoison.experiment.surrogates import INITS
from ppoison.models import Learner, NetworkSpec, Recipe, Victim, weights
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.store.hashing import canonical
from ppoison.tracking import Tracker
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import Config, part, section, without

T = TypeVar("T")

# What a dataset's file tells the other groups, and not its own class.
DATASET_HINTS = ("mean", "std", "budget", "seed_size", "gamma", "noise_strengths", "other_archs")
DEFENSE_HINTS = ("strengths", "training")
_NETWORK = ("arch", "arch_args", "mean", "std", "pretrained")
_REMEMBERED = 16

_memory: dict[str, Any] = {}


def plan(cfg: Config) -> Plan:
    """Read the data, and check every part against it. The quick checks come first."""
    one_of("until", cfg["until"], (*STOPS, None))
    seed, victim_seed = whole("seed", cfg["seed"], low=0), whole("victim.seed", cfg["victim"]["seed"], low=0)
    defense, victim_training = defense_parts(cfg)
    attack = attack_part(cfg)
    with section("recovery", cfg["recovery"]):
        (recovery := part(cfg["recovery"])).build()
    tracker(cfg)

    data = dataset(cfg)
    shape = data.train.images.shape
    if attack.build().from_seeds or _queries_are_the_dataset(cfg):
        pool = data.train.images
    else:
        pool = images(cfg, "queries", shape)
        _note_test_images(cfg, pool, data.test.images)
    with section("attack", cfg["attack"]):
        if cfg["attack"]["budget"] is None and attack.build().most_queries(len(pool)):
            # Repeats do not raise it, so that every thief gets the same budget.
            attack = Part(attack.target, {**attack.options, "budget": min(len(pool), attack.options["budget"])})
        attack.build().check(len(pool))

    result = Plan(
        data=data,
        pool=pool,
        victim=_role(cfg, "victim", data, ("seed", "checkpoint")),
        surrogate=_role(cfg, "surrogate", data, ("init", "distil_size"), used=defense.takes("surrogate")),
        attacker=_role(cfg, "attacker", data, ("round_epochs",)),
        defense=defense,
        attack=attack,
        recovery=recovery,
        victim_training=victim_training,
        outliers=images(cfg, "outliers", shape) if victim_training.takes("outliers") else None,
        surrogate_init=one_of("surrogate.init", cfg["surrogate"]["init"], INITS),
        distil_size=whole("surrogate.distil_size", cfg["surrogate"]["distil_size"]),
        round_epochs=whole("attacker.round_epochs", cfg["attacker"]["round_epochs"]),
        seed=seed,
        victim_seed=victim_seed,
    )
    return _with_checked_victim(cfg, result)


def defense_parts(cfg: Config) -> tuple[Part[Defense], Part[Learner]]:
    """The defense, and the victim's training. At zero strength both are the plain ones, shared by all."""
    node = cfg["defense"]
    with section("defense", node):
        eps = number("eps", node.get("eps"))
        defense = _with_eps(part(node, (*DEFENSE_HINTS, "eps")), eps)
        if defense.build(surrogate=nn.Identity()).eps == 0:
            return Part(NoDefense), Part(Victim)
        return defense, _with_eps(part(node["training"]), eps) if node.get("training") else Part(Victim)


def attack_part(cfg: Config) -> Part[Attack]:
    node = cfg["attack"]
    with section("attack", node):
        budget = whole("budget", cfg["dataset"]["budget"] if node["budget"] is None else node["budget"])
        attack = part(node | {"budget": budget})
        attack.build()
        return attack


def tracker(cfg: Config) -> Tracker:
    with section("logger", cfg["logger"]):
        return part(cfg["logger"]).build()


def dataset(cfg: Config) -> Dataset:
    node, env = without(cfg["dataset"], DATASET_HINTS), environment(cfg)
    with section("dataset", node):
        return _remembered([node, repr(env)], lambda: part(node).build(env=env).dataset)


def images(cfg: Config, group: str, shape: Shape) -> Images:
    node, env = cfg[group], environment(cfg)
    with section(group, node):
        return _remembered([node, repr(env), shape], lambda: part(node).build(env=env).pool(shape))


def environment(cfg: Config) -> Environment:
    node = cfg["data"]
    with section("data", node):
        flag("download", node["download"])
        whole("workers", node["workers"] or 0, low=0)
        number("max_pixels", node["max_pixels"], low=1, high=MOST_PIXELS)
        options = node | {"max_pixels": whole("max_pixels", node["max_pixels"])}
        return Part(Environment, options).build(
            root=folder(cfg, "data"), cache=folder(cfg, "cache"), launch=os.environ.get(LAUNCH)
        )


def folder(cfg: Config, name: str) -> Path:
    return Path(str(cfg["paths"][name])).expanduser().absolute()


def _queries_are_the_dataset(cfg: Config) -> bool:
    """A file or folder with no split of its own would otherwise hand the thief the held-out test images."""
    if "path" not in cfg["queries"] or "path" not in cfg["dataset"]:
        return False
    with section("queries", cfg["queries"]):
        queries, own = (part(cfg[group], DATASET_HINTS).build(env=environment(cfg)) for group in ("queries", "dataset"))
        same = isinstance(queries, UserSource) and isinstance(own, UserSource) and queries.location == own.location
    if same:
        say_once("The queries are the dataset itself, so the thief draws from its training split only.")
    return same


def _note_test_images(cfg: Config, pool: Images, test: Images) -> None:
    def count() -> int:
        seen = set(pool.marks())
        return sum(mark in seen for mark in test.marks())

    own = "path" in cfg["queries"] or "path" in cfg["dataset"]
    if own and (shared := _remembered(["shared", pool.fingerprint, test.fingerprint], count)):
        say_once(
            f"Warning: {shared} of the {len(test)} test images are among the queries, which overstates the "
            "attacker's accuracy. Choose queries without them."
        )


def _with_eps(each: Part[T], eps: float) -> Part[T]:
    return Part(each.target, {**each.options, "eps": eps}) if each.takes("eps") else each


def _role(cfg: Config, name: str, data: Dataset, others: tuple[str, ...], used: bool = True) -> Role:
    node = cfg[name]
    with section(name, node):
        recipe = Part(Recipe, without(node, (*_NETWORK, *others))).build()
        options: Config = {key: node[key] for key in _NETWORK} | {"arch": str(node["arch"])}
        victim, same = cfg["victim"], node["arch"] == cfg["victim"]["arch"]
        if not options["arch_args"]:
            options["arch_args"] = (victim["arch_args"] if same and node["arch_args"] is None else None) or {}
        if options["pretrained"] is None:
            options["pretrained"] = victim["pretrained"] if same else victim["pretrained"] is True
        if node.get("checkpoint"):
            options["pretrained"] = False
        spec = NetworkSpec(shape=data.train.images.shape, classes=len(data.classes), **options)
        if used:
            batch = 0 if node.get("checkpoint") else min(2, recipe.batch_size)
            key = ["network", [getattr(spec, each.name) for each in fields(spec)], batch]
            _remembered(key, lambda: spec.check(batch))
        return Role(spec, recipe)


def _with_checked_victim(cfg: Config, plan: Plan) -> Plan:
    spec, name = plan.victim.network, cfg["defense"].get("name")
    if plan.outliers and (
        cfg["outliers"]["name"] == cfg["queries"]["name"] not in ("npz", "folder")
        or plan.outliers.fingerprint == plan.pool.fingerprint
    ):
        raise UserError("The outliers must not be the thief's query source. Choose others: queries@outliers=NAME.")
    if plan.victim_training.target is not Victim:
        if cfg["victim"]["checkpoint"]:
            raise UserError(f"defense={name} trains its own victim, so it cannot serve victim.checkpoint. Drop one.")
        with section("defense.training", plan.victim_training.options):
            plan.victim_training.build(network=spec.blank(), recipe=plan.victim.recipe, outliers=plan.outliers)
    if not cfg["victim"]["checkpoint"]:
        return plan
    path = weights.existing("victim.checkpoint", cfg["victim"]["checkpoint"])
    _remembered([str(path), spec.identity], lambda: weights.load_whole(spec.blank().body, weights.read(path), path))
    say_once(
        f"Serving {path} with victim.mean={spec.mean} and victim.std={spec.std}; they must be those of its training."
    )
    return replace(plan, victim_checkpoint=path)


def _remembered(key: object, make: Callable[[], T]) -> T:
    """Let the jobs of one launch that run in one process read their data, and try their networks, once."""
    if LAUNCH not in os.environ:
        return make()
    text = canonical([os.environ[LAUNCH], key])
    value = _memory.pop(text) if text in _memory else make()
    _memory[text] = value
    if len(_memory) > _REMEMBERED:
        del _memory[next(iter(_memory))]
    return value
