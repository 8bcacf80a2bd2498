"""ModelGuard-W (Tang et al., USENIX Security 2024), solved for a whole batch without an LP solver."""

import torch
from torch import Tensor

from ppoison.defenses.base import Defense, fill_in_order

_MARGIN = 1e-4
_FLOOR = 1e-6
_GOLDEN = (5**0.5 - 1) / 2
_STEPS = 40  # narrows the search to 4e-9


class ModelGuardW(Defense):
    """Minimises Σ ỹ·log(y + 1e-6) within L1 distance `eps` of y, with the top class 1e-4 ahead.

    Once the top class's value is fixed, the best answer is a greedy transfer from likely classes to
    unlikely ones, under a cap. Its cost is convex in that value, so a golden-section search finds it.
    A near tie that `eps` is too small to open up to the margin is answered with y.
    """

    norm = "l1"
    keeps_top = True

    def __init__(self, eps: float = 0.5) -> None:
        super().__init__(eps)

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        wide = y.cpu().double() if y.is_mps else y.double()  # MPS has no float64
        ranked, order = wide.sort(dim=1, descending=True, stable=True)
        costs, movable = (ranked + _FLOOR).log(), self.strength / 2

        def cost(top: Tensor) -> Tensor:
            return (_transfer(ranked, top, movable) * costs).sum(1, keepdim=True)

        low, high = _bounds(ranked, movable)
        feasible = low <= high
        best = torch.lerp(low, high, _GOLDEN)
        least = cost(best)
        for _ in range(_STEPS):
            left = best - low > high - best  # probe the longer side
            probe = torch.lerp(best, torch.where(left, low, high), 1 - _GOLDEN)
            probed = cost(probe)
            better = probed < least
            edge = torch.where(better, best, probe)
            low, high = torch.where(better != left, edge, low), torch.where(better == left, edge, high)
            best, least = torch.where(better, probe, best), least.minimum(probed)
        answers = torch.where(feasible, _transfer(ranked, best, movable), ranked)
        return wide.scatter(1, order, answers.clamp(min=0)).to(y)


def _bounds(ranked: Tensor, movable: float) -> tuple[Tensor, Tensor]:
    """The least and greatest value (B×1) that the top class can take."""
    counts = torch.arange(1, ranked.shape[1] + 1, device=ranked.device)
    heights = torch.cat([ranked[:, :1], ranked[:, 1:] + _MARGIN], 1).sort(1, descending=True).values.cumsum(1)
    affordable = ((heights - movable) / counts).amax(1, keepdim=True)
    flattest = heights[:, -1:] / ranked.shape[1]
    return affordable.maximum(flattest), (ranked[:, :1] + movable).minimum(ranked.sum(1, keepdim=True))


def _transfer(ranked: Tensor, top: Tensor, movable: float) -> Tensor:
    """The best answer whose top class has the value `top`, for posteriors in descending order."""
    first, rest, cap = ranked[:, :1], ranked[:, 1:], top - _MARGIN
    capped = rest.minimum(cap)
    removed = (first - top).clamp(min=0) + (rest - capped).sum(1, keepdim=True)
    added = (top - first).clamp(min=0)
    # With no limit on the distance, the classes would be filled to the cap from the last one up.
    ideal = fill_in_order(cap.expand_as(rest), ranked.sum(1, keepdim=True) - top).flip(1)
    taken = fill_in_order((capped - ideal).clamp(min=0), movable - removed)
    given = fill_in_order((ideal - capped).clamp(min=0).flip(1), movable - added).flip(1)
    return torch.cat([top, capped - taken + given], 1)
