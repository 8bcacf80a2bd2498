"""From a config to a checked `Plan`. Whatever is wrong with the input is found here, before any training."""

from typing import TypeVar

from ppoison.api import HOLDS
from ppoison.attacks import Attack, Knockoff
from ppoison.defenses import Defense, NoDefense, prada
from ppoison.errors import RuledOut, UserError, flag, number, one_of, whole
from ppoison.experiment import STOPS, calibration, marking
from ppoison.experiment.plan import Plan, without_networks
from ppoison.experiment.surrogates import INITS, NEED_TRAINING_IMAGES
from ppoison.models import Learner, Victim
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.tracking import Tracker
from ppoison.wiring.config import Config, backbones, loggers, part, section, sizes
from ppoison.wiring.config.lightning import with_modules_and_callbacks
from ppoison.wiring.config.memo import remembered
from ppoison.wiring.config.roles import SERVING, role, with_checked_victim
from ppoison.wiring.config.sources import (
    DATASET_HINTS,
    dataset,
    environment,
    folder,
    honest_users,
    images,
    leak,
    query_pool,
)

__all__ = [
    "DATASET_HINTS",
    "DEFENSE_HINTS",
    "attack_part",
    "dataset",
    "defense_parts",
    "environment",
    "folder",
    "images",
    "plan",
    "tracker",
]

T = TypeVar("T")

DEFENSE_HINTS = ("strengths", "training", "audited")
OBJECTIVES = (
    *("attacker_acc", "fidelity", "victim_acc", "defender_acc", "honest_loss", "honest_alarms", "defender_ece"),
    *("l1_test", "l1_queries", "l1_targets", "entropy_test", "entropy_queries", "queries_used", "dp_epsilon"),
    *("proof_score", "proof_p_value"),
)
# What a defense must have for a thief to be worth running.
NEEDS = ("probabilities", "randomness", "accounts", None)


def plan(cfg: Config) -> Plan:
    """Read the data, and check every part against it. The quick checks come first."""
    one_of("until", cfg["until"], (*STOPS, None))
    seed, victim_seed = whole("seed", cfg["seed"], low=0), whole("victim.seed", cfg["victim"]["seed"], low=0)
    defense, victim_training = defense_parts(cfg)
    attack = attack_part(cfg)
    with section("recovery", cfg["recovery"]):
        (recovery := part(cfg["recovery"])).build()
    for name in [cfg["objective"]] if isinstance(cfg["objective"], str) else cfg["objective"] or ():
        one_of("objective", name, OBJECTIVES)
    tracker(cfg)
    thief = thief_node(cfg)

    data = dataset(cfg)
    shape = data.train.images.shape
    pool, holds = query_pool(cfg, attack.build(), data)
    if warning := leak(cfg, pool, data.test.images):
        say_once(f"Warning: {warning}")
    with section("attack", cfg["attack"]):
        if cfg["attack"]["budget"] is None and attack.build().most_queries(len(pool)):
            # Repeats do not raise it, so that every thief gets the same budget.
            attack = Part(attack.target, {**attack.options, "budget": min(len(pool), attack.options["budget"])})
        attack.build().check(len(pool))
    attack.build().check_classes(data.classes)

    own_surrogate = defense.needs("surrogate") and cfg["surrogate"]["init"] != "victim"
    from_scratch = cfg["attacker"].get("method", "scratch") == "scratch"
    distils = own_surrogate and cfg["surrogate"]["init"] == "distilled"
    result = Plan(
        data=data,
        pool=pool,
        victim=role(cfg, "victim", data, (*SERVING, "module")),
        surrogate=role(cfg, "surrogate", data, ("init", "distil_size", "module"), used=own_surrogate),
        attacker=role(cfg, "attacker", data, ("round_epochs", "module", *backbones.KEYS), used=from_scratch),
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
        honest=honest_users(cfg, data),
        thief=str(thief["name"]) if thief else None,
        holds=max(holds, thief.get("holds", HOLDS[0]), key=HOLDS.index),
        curves=flag("curves", cfg.get("curves", True)),
        foreign=query_pool(cfg, Knockoff(budget=1), data)[0] if distils or defense.needs("describer") else None,
    )
    sizes.check_answers(result)
    _check_training_images(cfg, result)
    result = with_checked_victim(cfg, result)
    _check_mark(cfg, result)
    return with_modules_and_callbacks(cfg, backbones.with_backbones(cfg, result))


def defense_parts(cfg: Config) -> tuple[Part[Defense], Part[Learner]]:
    """The defense, and the victim's training. At zero strength both are the plain ones, shared by all."""
    node = cfg["defense"]
    if "level" in cfg and whole("level", cfg["level"], low=0) >= (count := len(node.get("strengths") or ())):
        raise UserError(
            f"level {cfg['level']} is out of range: defense={node.get('name')} has {count} strengths, "
            "numbered from 0. Lower it, or list more in defense.strengths."
        )
    with section("defense", node):
        eps = number("eps", node.get("eps"))
        defense = _with_eps(part(node, (*DEFENSE_HINTS, "eps")), eps)
        if without_networks(defense).eps == 0:
            return Part(NoDefense), Part(Victim)
        return defense, _with_eps(part(node["training"]), eps) if node.get("training") else Part(Victim)


def attack_part(cfg: Config) -> Part[Attack]:
    node = cfg["attack"]
    with section("attack", node):
        budget = whole("budget", cfg["dataset"]["budget"] if node["budget"] is None else node["budget"])
        attack = part(node | {"budget": budget})
        attack.build()
        return attack


def thief_node(cfg: Config) -> Config:
    """What the chosen thief declares of itself, or nothing."""
    if not (node := cfg.get("thief")):
        return {}
    if not isinstance(node, dict) or "name" not in node:
        raise UserError("A thief's file must set thief.name and thief.holds, as those in conf/thief do.")
    one_of("thief.holds", node.get("holds"), HOLDS)
    one_of("thief.needs", node.get("needs"), NEEDS)
    number("thief.order", node.get("order", 0))
    return node


def tracker(cfg: Config) -> Tracker:
    return loggers.tracker(cfg["logger"])


def _check_training_images(cfg: Config, plan: Plan) -> None:
    """Test images are enough for a victim that the user brings, but not for everything around it."""
    counts = plan.data.train.labels.bincount(minlength=len(plan.data.classes))
    if not counts.any() and not cfg["victim"]["checkpoint"]:
        raise UserError("The dataset has test images and no train folder or x_train. Add one, or victim.checkpoint.")
    learns = plan.defense.needs("surrogate") and plan.surrogate_init in NEED_TRAINING_IMAGES
    if (learns and not counts.any()) or (plan.watches_accounts and counts.min() < 2):
        raise RuledOut(f"defense={cfg['defense']['name']} learns from training images of every class. Add some.")
    calibrates = plan.defense.target is prada.PRADA and plan.defense.options.get("delta") is None
    if calibrates and len(calibration.split_training(plan).test.labels) <= prada.FIRST:
        raise RuledOut(prada.TOO_FEW)


def _check_mark(cfg: Config, plan: Plan) -> None:
    """Fetch a watermark's backbone now, if it needs one."""
    if plan.defense.needs("describer"):
        spec, download = plan.victim.network, cfg["data"]["download"]
        key = ["mark", cfg["defense"].get("features"), repr(spec), download]
        remembered(key, lambda: marking.features(plan, spec.blank(), download))


def _with_eps(each: Part[T], eps: float) -> Part[T]:
    return Part(each.target, {**each.options, "eps": eps}) if each.takes("eps") else each
