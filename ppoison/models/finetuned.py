"""A backbone that learns along with its head, starting from a probe (LP-FT, Kumar et al., 2022)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ppoison.models.backbones import Backbone, BackboneSpec
from ppoison.models.network import Network, NetworkSpec
from ppoison.models.probe import Fit, Probe
from ppoison.store.code import version
from ppoison.store.hashing import digest

# Cross-entropy at these temperatures weighs the small probabilities about as the probe's targets do.
TEMPERATURES = {"logarithms": 4.0, "roots": 2.0, "probabilities": 1.0, "labels": 1.0}


class Finetuned(Probe):
    """In training its logits are at `temperature`, and have the `offset` that the thief's own images call for."""

    offset: Tensor

    def __init__(self, backbone: Backbone, features: Tensor, fit: Fit) -> None:
        super().__init__([backbone.loaded()], features, fit, linear=True)
        self.temperature = TEMPERATURES[fit.target]
        self.register_buffer("offset", fit.offset.clone())
        for name, each in self.named_parameters():
            if "pooler" in name or "mask_token" in name:  # no feature depends on them, and DDP would wait for them
                each.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        logits = super().forward(x)
        return (logits + self.offset) / self.temperature if self.training else logits

    def train(self, mode: bool = True) -> Self:
        """BatchNorm keeps the statistics that the head was fitted under."""
        super().train(mode).backbones.eval()
        return self


@dataclass(frozen=True, kw_only=True)
class FinetunedSpec(NetworkSpec):
    """`start` was fitted to what `features` gives."""

    backbone: BackboneSpec
    features: Callable[[], Tensor]
    start: Fit

    @classmethod
    def of(cls, backbone: BackboneSpec, features: Callable[[], Tensor], start: Fit) -> Self:
        return cls(backbone.name, backbone.shape, len(start.bias), backbone=backbone, features=features, start=start)

    def blank(self, *seed: object) -> Network:
        return Network(Finetuned(Backbone(self.backbone), self.features(), self.start), [0.0], [1.0]).eval()

    @property
    def identity(self) -> dict[str, Any]:
        return {"backbone": self.backbone.key, "start": digest(vars(self.start)), "code": version(Finetuned)}
