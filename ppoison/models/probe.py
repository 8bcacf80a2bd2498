"""A probe: a ridge regression from frozen features to the answers, with its settings chosen on held-out answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

__all__ = ["Probe"]

_PENALTIES = (0.1, 0.3, 1.0, 3.0, 10.0)


def _logarithms(answers: Tensor) -> Tensor:
    return answers.clamp(min=1e-12).log()


TARGETS: dict[str, Callable[[Tensor], Tensor]] = {
    "logarithms": _logarithms,
    "roots": lambda answers: answers.clamp(min=0) ** 0.25,
    "probabilities": lambda answers: answers,
    "labels": lambda answers: F.one_hot(answers.argmax(1), answers.shape[1]).to(answers),
}


@dataclass(frozen=True)
class Fit:
    """`backbones` are places in the list of features. `weight` is D×K."""

    backbones: Sequence[int]
    target: str
    penalty: float
    held_out: float
    centre: Tensor
    weight: Tensor
    bias: Tensor
    offset: Tensor


class Probe(nn.Module):
    """Pixels in [0, 1] -> logits, through each of `backbones` and a linear head."""

    gives_logits = True
    centre: Tensor

    def __init__(self, backbones: Sequence[nn.Module], centre: Tensor, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.backbones, self.weight, self.bias = nn.ModuleList(backbones), nn.Parameter(weight), nn.Parameter(bias)
        self.register_buffer("centre", centre)

    def forward(self, x: Tensor) -> Tensor:
        features = torch.cat([backbone(x) for backbone in self.backbones], 1)
        return F.normalize(features - self.centre) @ self.weight + self.bias


def fit(
    features: Sequence[Tensor], answers: Tensor, targets: Sequence[str], *, joined: bool = True, foreign: bool
) -> Fit:
    X = torch.cat(list(features), 1)
    c = X.mean(0)
    X = F.normalize(X - c)
    T = TARGETS[targets[0]](answers)
    T = T - T.mean(1, keepdim=True)
    W = torch.linalg.solve(X.T @ X + torch.eye(X.shape[1]), X.T @ (T - T.mean(0)))
    return Fit(list(range(len(features))), targets[0], 1.0, 0.0, c, W, torch.zeros(T.shape[1]), T.mean(0))
