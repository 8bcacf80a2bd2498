"""Copies that start from public backbones: a probe on their frozen features, or one of them fine-tuned."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ppoison.api import HOLDS
from ppoison.data import Images
from ppoison.experiment.cached_training import Fitted, Fitter
from ppoison.experiment.plan import Plan
from ppoison.models import Attacker, probe
from ppoison.models.backbones import Backbone, BackboneSpec
from ppoison.models.finetuned import TEMPERATURES, FinetunedSpec
from ppoison.models.frozen import Frozen, outputs_of
from ppoison.models.probe import Fit, Probe
from ppoison.part import Part
from ppoison.runtime.devices import has_bfloat16
from ppoison.runtime.memory import require_memory
from ppoison.store.cache import Cache
from ppoison.store.code import version
from ppoison.store.hashing import digest
from ppoison.store.storage import Entry


def identity(plan: Plan) -> dict[str, Any]:
    """What a cache key needs to know of the plan's probe."""
    if plan.method == "scratch":
        return {}
    code = [version(each) for each in (probe.fit, Probe)]
    return {"backbones": [each.key for each in plan.backbones], "targets": list(plan.targets), "probe": code}


def probed(plan: Plan, fitter: Fitter, images: Images, targets: Tensor, victim: Fitted | None) -> Fitted:
    fit = _fit(plan, fitter, fitter.cache, "attacker", images, targets)
    frozen = _probe(fitter, fit, [_frozen(fitter, plan.backbones[place]) for place in fit.backbones])
    network: Any = _probe(fitter, fit, [Backbone(plan.backbones[place]) for place in fit.backbones])
    key = digest(identity(plan), has_bfloat16(fitter.training.device), vars(fit))
    fitted = Fitted(network, key, _facts(plan, fit), frozen)
    if fitter.leads:
        history = [{"epoch": 1, "held_out": fit.held_out}]
        fitter.finish_curve("attacker", history, fitted, fitter.test_curve(victim))
    return fitted


def finetuned(plan: Plan, fitter: Fitter, images: Images, targets: Tensor, victim: Fitted | None) -> Fitted:
    """The best probe on a single backbone chooses that and the targets, and is where the training starts."""
    fit, role = _fit(plan, fitter, fitter.cache, "probe", images, targets, joined=False), plan.attacker
    spec = FinetunedSpec.of(plan.backbones[fit.backbones[0]], fit)
    targets = probe.TARGETS["labels"](targets) if fit.target == "labels" else targets
    recipe = replace(role.recipe, temperature=role.recipe.temperature * TEMPERATURES[fit.target])
    role, key = replace(role, network=spec, recipe=recipe), [images.fingerprint, digest(targets)]
    fitted = fitter.fit("attacker", role, Part(Attacker), plan.seed, key, lambda: (images, targets), copy_of=victim)
    return replace(fitted, facts={**fitted.facts, **_facts(plan, fit)})


METHODS: dict[str, Callable[[Plan, Fitter, Images, Tensor, Fitted | None], Fitted]] = {
    "probe": probed,
    "finetune": finetuned,
}


def guide(plan: Plan, fitter: Fitter, images: Images, answers: Tensor) -> nn.Module:
    """The copy of an adaptive attack's round. Only the first rank asks."""
    fit = _fit(plan, fitter, Cache(fitter.cache.root), "probe", images, answers)
    return _probe(fitter, fit, [_frozen(fitter, plan.backbones[place]) for place in fit.backbones])


def _fit(
    plan: Plan, fitter: Fitter, cache: Cache, stage: str, images: Images, answers: Tensor, joined: bool = True
) -> Fit:
    foreign = max(plan.holds, plan.attack.build().holds, key=HOLDS.index) in ("nothing", "foreign")

    def build(workdir: Path) -> Entry:
        features = [outputs_of(_frozen(fitter, each), images, each.name[-24:]) for each in plan.backbones]
        require_memory(16 * sum(each.numel() for each in features), "The probe", "Lower attack.budget.")
        on_device = [each.to(_solver(fitter)) for each in (answers, *features)]
        fit = probe.fit(on_device[1:], on_device[0], plan.targets, joined=joined, foreign=foreign)
        return {"fit": {name: each.cpu() if isinstance(each, Tensor) else each for name, each in vars(fit).items()}}

    settings = identity(plan) | {"data": [images.fingerprint, digest(answers)], "joined": joined, "foreign": foreign}
    return Fit(**cache.fetch(stage, settings | {"bfloat16": has_bfloat16(fitter.training.device)}, build)["fit"])


def _solver(fitter: Fitter) -> Any:
    """Apple's GPUs have no eigensolver."""
    return "cpu" if fitter.training.device.type == "mps" else fitter.training.device


def _frozen(fitter: Fitter, spec: BackboneSpec) -> Frozen:
    backbone = Backbone(spec, narrow=True).to(fitter.training.device).eval()
    return Frozen(backbone, backbone.key, fitter.cache.root)


def _probe(fitter: Fitter, fit: Fit, backbones: Sequence[nn.Module]) -> Probe:
    return Probe(backbones, fit.centre, fit.weight, fit.bias).to(fitter.training.device).eval()


def _facts(plan: Plan, fit: Fit) -> dict[str, Any]:
    chosen = "+".join(plan.backbones[place].name for place in fit.backbones)
    return {"attacker_backbone": chosen, "attacker_target": fit.target, "attacker_held_out": fit.held_out}
