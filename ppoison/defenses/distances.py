"""The utility constraint: distances between posteriors, and the longest step that respects one."""

from collections.abc import Callable

import torch
from torch import Tensor

_BISECTIONS = 40

DISTANCES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "l1": lambda y, other: (y - other).abs().sum(1, keepdim=True),
    "l2": lambda y, other: torch.linalg.vector_norm(y - other, dim=1, keepdim=True),
    "kl": lambda y, other: (torch.xlogy(y, y) - torch.xlogy(y, other)).sum(1, keepdim=True),
}


def step_toward(y: Tensor, vertex: Tensor, eps: float, norm: str) -> Tensor:
    """(1−α)y + α·vertex, for the largest α ≤ 1 that stays within `eps` of y. All are B×K."""
    distance = DISTANCES[norm]
    if norm != "kl":
        return torch.lerp(y, vertex, (eps / distance(y, vertex)).clamp(max=1))
    alpha = torch.zeros_like(y[:, :1])
    for halvings in range(1, _BISECTIONS + 1):
        trial = alpha + 0.5**halvings
        alpha = torch.where(distance(y, torch.lerp(y, vertex, trial)) <= eps, trial, alpha)
    return torch.lerp(y, vertex, alpha)
