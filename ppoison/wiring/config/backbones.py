"""From a config to a thief's backbones, which are fetched and tried before any work."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ppoison.attacks import Captions
from ppoison.data import Shape
from ppoison.errors import UserError, flag, last_line, one_of
from ppoison.experiment.plan import Plan
from ppoison.experiment.probing import METHODS
from ppoison.models.pretrained import zero_shot
from ppoison.models.pretrained.backbones import Backbone, BackboneSpec
from ppoison.models.pretrained.probe import TARGETS
from ppoison.store.cache import Cache
from ppoison.store.hashing import digest
from ppoison.store.rows import record_size, require_disk
from ppoison.wiring.config import Config, section
from ppoison.wiring.config.memo import remembered
from ppoison.wiring.config.sources import folder

KEYS = ("method", "backbones", "targets", "centre")  # the attacker's keys that are no part of its recipe
_DTYPES = (torch.float32, torch.bfloat16)  # the device, which chooses, is not known yet


def with_backbones(cfg: Config, plan: Plan) -> Plan:
    node = cfg["attacker"]
    with section("attacker", node):
        method = one_of("method", node.get("method", "scratch"), ("scratch", *METHODS))
        if (method == "zero_shot") != isinstance(plan.attack.build(), Captions):
            raise UserError("method zero_shot and attack=captions work only together. Choose thief=zero_shot.")
        if method == "scratch":
            return plan
        targets = [one_of("targets", each, TARGETS) for each in _listed("targets", node["targets"])]
        centre = flag("centre", node.get("centre", True))
        specs = found(cfg, _listed("backbones", node["backbones"]), plan.data.test.images.shape)
        if method == "zero_shot":
            if len(specs) > 1:
                raise UserError("backbones must name just one model for thief=zero_shot. Drop the others.")
            zero_shot.check(specs[0])
            return replace(plan, method=method, backbones=specs)
    images = plan.attack.options["budget"] + len(plan.data.test.labels)
    for_each = sum(record_size(_width(cfg, spec)) for spec in specs)
    cache = folder(cfg, "cache")
    files = (cache / f"outputs/{digest(spec.key, str(dtype))}.rows" for spec in specs for dtype in _DTYPES)
    held = sum(path.stat().st_size for path in files if path.exists())
    require_disk(cache, images * for_each - held, f"The features of {images:,} images")
    return replace(plan, method=method, backbones=specs, targets=targets, centre=centre)


def found(cfg: Config, names: Sequence[str], shape: Shape) -> list[BackboneSpec]:
    download = cfg["data"]["download"]
    return [remembered(["backbone", name, shape], lambda: BackboneSpec.find(name, shape, download)) for name in names]  # noqa: B023


def _listed(key: str, value: object) -> list[str]:
    if not value:
        raise UserError(f"{key} is empty, and this thief needs one or more. Name some, or choose another thief.")
    return list(dict.fromkeys(map(str, value if isinstance(value, list) else [value])))


def _width(cfg: Config, spec: BackboneSpec) -> int:
    """It is tried once for each cache, so that a job whose features are all there imports no library."""

    def tried(workdir: object) -> dict[str, int]:
        try:
            with torch.no_grad():
                return {"width": Backbone(spec).eval()(torch.zeros(1, *spec.shape)).shape[1]}
        except UserError:
            raise
        except Exception as error:  # each library's networks fail in ways of their own
            raise UserError(
                f"The backbone {spec.name} gives no features for images of {spec.shape} ({last_line(error)}). "
                "Choose another."
            ) from error

    return int(Cache(folder(cfg, "cache")).fetch("backbones", {"backbone": spec.key}, tried)["width"])
