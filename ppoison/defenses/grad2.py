"""Gradient redirection, GRAD² (Mazeika, Li and Forsyth, ICML 2022)."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from ppoison.defenses.base import Defense, check_scores, fill_in_order
from ppoison.defenses.outputs import as_logits


class GRAD2(Defense):
    """Maximises cᵀỹ within L1 distance `eps` of y, where c = G·1 over all the surrogate's parameters.

    The method assumes a surrogate distilled from the victim on the thief's own kind of queries.
    """

    needs: tuple[str, ...] = ("surrogate",)
    norm = "l1"

    def __init__(self, surrogate: nn.Module, eps: float = 0.5) -> None:
        super().__init__(eps)
        self.surrogate = surrogate
        self.eval()

    @property
    def exportable(self) -> bool:
        return False  # it differentiates the surrogate

    def gains(self, x: Tensor) -> Tensor:
        """c (B×K), from one Jacobian-vector product."""

        def log_posterior(parameters: dict[str, Tensor]) -> Tensor:
            return as_logits(torch.func.functional_call(self.surrogate, parameters, x), len(x), None).log_softmax(1)

        # Forward-mode derivatives exist neither under inference_mode nor for fused attention.
        with torch.inference_mode(False), torch.no_grad(), _unfused_attention():
            x = x.clone()
            parameters = {
                name: weight.clone() if weight.is_inference() else weight.detach()
                for name, weight in self.surrogate.eval().named_parameters()
            }
            ones = {name: torch.ones_like(value) for name, value in parameters.items()}
            return torch.func.jvp(log_posterior, (parameters,), (ones,))[1]

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        order = check_scores(self.gains(x), y).argsort(dim=1, stable=True)
        ranked = y.gather(1, order)
        donors, receiver = ranked[:, :-1], ranked[:, -1:]
        taken = fill_in_order(donors, torch.full_like(receiver, self.strength / 2))
        return y.scatter(1, order, torch.cat([donors - taken, receiver + taken.sum(1, keepdim=True)], 1))


@contextmanager
def _unfused_attention() -> Iterator[None]:
    fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)
