"""Defenses that withhold part of the posterior. They have no strength."""

import torch
from torch import Tensor

from ppoison.defenses.base import Defense, normalise, one_hot
from ppoison.errors import flag, whole


class Argmax(Defense):
    """Answers with the top label alone."""

    keeps_top = True
    labels_only = gives_labels = True

    def __init__(self) -> None:
        super().__init__()

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        return one_hot(y.argmax(1, keepdim=True), y)


class TopK(Defense):
    """Keeps the `k` likeliest classes, and by default scales them to sum to one."""

    keeps_top = True

    def __init__(self, k: int = 3, *, renormalise: bool = True) -> None:
        super().__init__()
        self.k = whole("k", k)
        self.renormalise = self.sums_to_one = flag("renormalise", renormalise)

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        kept = y.scatter(1, y.argsort(dim=1, descending=True, stable=True)[:, self.k :], 0.0)
        return normalise(kept) if self.renormalise else kept


class TopOne(Defense):
    """Answers with the top class and its own probability. The other classes share the rest evenly."""

    keeps_top = True

    def __init__(self) -> None:
        super().__init__()

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        top = y.argmax(1, keepdim=True)
        own = y.gather(1, top)
        rest = ((1 - own) / (y.shape[1] - 1)).clamp(min=0).minimum((1 - 1e-6) * own)  # a tie would lose the label
        return torch.where(one_hot(top, y) > 0, own, rest)


class Rounding(Defense):
    """Rounds to `decimals` places, and by default scales the result to sum to one.

    A flat posterior can round to all zeros. When renormalising, it is answered with its top label.
    """

    def __init__(self, decimals: int = 1, *, renormalise: bool = True) -> None:
        super().__init__()
        self.decimals = whole("decimals", decimals, low=0)
        self.renormalise = self.sums_to_one = flag("renormalise", renormalise)

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        rounded = y.round(decimals=self.decimals)
        if not self.renormalise:
            return rounded
        empty = rounded.sum(1, keepdim=True) == 0
        return normalise(torch.where(empty, one_hot(y.argmax(1, keepdim=True), y), rounded))
