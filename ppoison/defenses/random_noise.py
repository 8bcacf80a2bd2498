"""The paper's random-noise baseline."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.defenses.base import Defense, uniform_like


class RandomNoise(Defense):
    """ỹ ∝ σ(logit y + δ), with δ_k uniform on [0, 2ε/K] and δ projected on the L1 ball of radius ε.

    This ε lives in logit space, so useful values are several times K. The noise comes from torch's
    global generator.
    """

    deterministic = False

    def __init__(self, eps: float = 50.0) -> None:
        super().__init__(eps)

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        noise = project_on_l1_ball(uniform_like(y) * (2 * self.strength / y.shape[1]), self.strength)
        return F.logsigmoid(y.clamp(0, 1).logit() + noise).softmax(1)


def project_on_l1_ball(points: Tensor, radius: float) -> Tensor:
    """The nearest point of the ball to each non-negative row (Duchi et al., 2008)."""
    counts = torch.arange(1, points.shape[1] + 1, device=points.device)
    thresholds = (points.sort(1, descending=True).values.cumsum(1) - radius) / counts
    return (points - thresholds.amax(1, keepdim=True).clamp(min=0)).clamp(min=0)
