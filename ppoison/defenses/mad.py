"""Maximising Angular Deviation (Orekondy, Schiele and Fritz, ICLR 2020), and its two ablations."""

import torch
from torch import Tensor, nn

from ppoison.defenses.base import Defense, check_scores, one_hot, uniform_like
from ppoison.defenses.distances import DISTANCES, step_toward
from ppoison.defenses.mad_jacobian import logit_gram
from ppoison.defenses.mad_objective import Angles, CentredAngles, GramAngles, best_set
from ppoison.defenses.outputs import logits_of
from ppoison.errors import UserError, flag, one_of

_MARGIN = 1e-5  # by which MAD-argmax's vertices keep the top class first


class MAD(Defense):
    """Moves y toward the vertex whose gradient points furthest from the clean one (Algorithm 1).

    Args:
        surrogate: Any module that gives logits. It is put in eval mode and never trained.
            An untrained one is the paper's choice. `jacobian="identity"` needs none.
        eps: How far an answer may lie from y.
        norm: The distance for `eps`: "l1", "l2", or "kl" for KL(y‖ỹ).
        jacobian: G is taken over the "last" layer's weights, over all parameters ("full"), or is
            the "identity".
        keep_argmax: MAD-argmax: keep y's top class strictly first.
    """

    needs: tuple[str, ...] = ("surrogate",)
    norm: str

    def __init__(
        self,
        surrogate: nn.Module | None,
        eps: float = 0.5,
        *,
        norm: str = "l1",
        jacobian: str = "last",
        keep_argmax: bool = False,
    ) -> None:
        super().__init__(eps)
        self.norm = one_of("norm", norm, DISTANCES)
        self.jacobian = one_of("jacobian", jacobian, ("last", "full", "identity"))
        self.keeps_top = flag("keep_argmax", keep_argmax)
        if jacobian != "identity" and not isinstance(surrogate, nn.Module):
            raise UserError(f"jacobian={jacobian!r} needs a surrogate: pass an nn.Module that gives logits.")
        self.surrogate = surrogate
        self.eval()

    @property
    def exportable(self) -> bool:
        return self.deterministic and self.jacobian != "full"

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        return step_toward(y, self.vertex(x, y), self.strength, self.norm)

    def vertex(self, x: Tensor, y: Tensor) -> Tensor:
        """The maximiser y* (B×K) of Equation 4."""
        angles = self._angles(x, y)
        if not self.keeps_top:
            return one_hot(angles.of_classes().argmin(1, keepdim=True), y)
        top = one_hot(y.argmax(1, keepdim=True), y)
        members = best_set(angles, top)
        return torch.lerp(members / members.sum(1, keepdim=True), top, _MARGIN)

    def _angles(self, x: Tensor, y: Tensor) -> Angles:
        if self.surrogate is None or self.jacobian == "identity":
            return CentredAngles(y, torch.zeros_like(y))
        if self.surrogate.training:  # its owner has switched it back
            self.surrogate.eval()
        p = check_scores(logits_of(self.surrogate, x), y).softmax(1)
        if self.jacobian == "last":
            return CentredAngles(y, p)
        return GramAngles(y, p, logit_gram(self.surrogate, x).to(y.dtype))


class IdentityMAD(MAD):
    """The ablation G = I: the angle between the posteriors themselves."""

    def __init__(self, eps: float = 0.5, *, norm: str = "l1") -> None:
        super().__init__(None, eps, norm=norm, jacobian="identity")


class RandomMAD(IdentityMAD):
    """The ablation whose y* is a random vertex, drawn from torch's global generator."""

    deterministic = False

    def vertex(self, x: Tensor, y: Tensor) -> Tensor:
        return one_hot(uniform_like(y).argmax(1, keepdim=True), y)
