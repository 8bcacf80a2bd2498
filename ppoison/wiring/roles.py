"""From a config to its networks, each of them tried before any training."""

from dataclasses import fields, replace

from ppoison.data import Dataset
from ppoison.errors import RuledOut
from ppoison.experiment.plan import Plan, Role
from ppoison.models import NetworkSpec, Recipe, Victim, weights
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.wiring.config import Config, section, without
from ppoison.wiring.memory import remembered

_NETWORK = ("arch", "arch_args", "mean", "std", "pretrained")


def role(cfg: Config, name: str, data: Dataset, others: tuple[str, ...], used: bool = True) -> Role:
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
            remembered(key, lambda: spec.check(batch))
        return Role(spec, recipe)


def with_checked_victim(cfg: Config, plan: Plan) -> Plan:
    spec, name = plan.victim.network, cfg["defense"].get("name")
    if plan.outliers and (
        cfg["outliers"]["name"] == cfg["queries"]["name"] not in ("npz", "folder")
        or plan.outliers.fingerprint == plan.pool.fingerprint
    ):
        raise RuledOut("The outliers must not be the thief's query source. Choose others: queries@outliers=NAME.")
    if plan.victim_training.target is not Victim:
        if cfg["victim"]["checkpoint"]:
            raise RuledOut(f"defense={name} trains its own victim, so it cannot serve victim.checkpoint. Drop one.")
        with section("defense.training", plan.victim_training.options):
            plan.victim_training.build(network=spec.blank(), recipe=plan.victim.recipe, outliers=plan.outliers)
    if not cfg["victim"]["checkpoint"]:
        return plan
    path = weights.existing("victim.checkpoint", cfg["victim"]["checkpoint"])
    remembered([str(path), spec.identity], lambda: weights.load_whole(spec.blank().body, weights.read(path), path))
    say_once(
        f"Serving {path} with victim.mean={spec.mean} and victim.std={spec.std}; they must be those of its training."
    )
    return replace(plan, victim_checkpoint=path)
