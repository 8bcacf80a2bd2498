"""ModelGuard-S (Tang et al., USENIX Security 2024): posteriors quantised to centroids found online."""

import torch
from torch import Tensor

from ppoison.defenses.base import Defense


class ModelGuardS(Defense):
    """Answers with the earliest centroid of y's top class within L1 distance `eps`, or makes y one.

    The centroids are part of `state_dict()`. Answers depend on the order of the queries, never on
    how they are batched. Calls must not overlap: use one thread, or a lock.
    """

    norm = "l1"
    keeps_top = True
    deterministic = False
    stateful = True

    def __init__(self, eps: float = 0.5) -> None:
        super().__init__(eps)
        self.centroids: dict[int, Tensor] = {}

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        answers = y.cpu().double().clone()  # the search is sequential, which suits a CPU
        tops = answers.argmax(1)
        for top in tops.unique().tolist():
            answers[tops == top] = self._quantise(top, answers[tops == top])
        return answers.to(y)

    def _quantise(self, top: int, posteriors: Tensor) -> Tensor:
        centroids = self.centroids.get(top, posteriors[:1].clone())
        near = self._near(posteriors, centroids)
        chosen = torch.where(near.any(1), near.byte().argmax(1), -1)
        while len(waiting := (chosen < 0).nonzero()[:, 0]):
            newest = posteriors[waiting[:1]]
            chosen[waiting[self._near(posteriors[waiting], newest)[:, 0]]] = len(centroids)
            chosen[waiting[0]] = len(centroids)  # even a row of NaNs, which is near nothing
            centroids = torch.cat([centroids, newest])
        self.centroids[top] = centroids
        return centroids[chosen]

    def _near(self, posteriors: Tensor, centroids: Tensor) -> Tensor:
        return torch.cdist(posteriors, centroids, p=1) <= self.strength

    def get_extra_state(self) -> dict[int, Tensor]:
        return dict(self.centroids)

    def set_extra_state(self, state: dict[int, Tensor]) -> None:
        self.centroids = {top: centroids.cpu() for top, centroids in state.items()}
