"""The reverse sigmoid of Lee et al. (2018)."""

from torch import Tensor

from ppoison.defenses.base import Defense, normalise
from ppoison.errors import number


class ReverseSigmoid(Defense):
    """ỹ ∝ y − β(σ(γ·logit y) − ½), with β = `eps`. A large β can change the top class."""

    def __init__(self, eps: float = 0.5, gamma: float = 0.2) -> None:
        super().__init__(eps)
        self.gamma = number("gamma", gamma, above=True)

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        shift = (self.gamma * y.clamp(0, 1).logit()).sigmoid() - 0.5
        return normalise((y - self.strength * shift).clamp(min=0))
