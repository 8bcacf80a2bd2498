"""The plain ways of doing things, which the benchmarks time ppoison against."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ppoison.defenses.base import one_hot
from ppoison.defenses.distances import step_toward
from ppoison.errors import require


@torch.enable_grad()
def literal_mad(surrogate: nn.Module, parameters: Sequence[Tensor], x: Tensor, y: Tensor, eps: float) -> Tensor:
    """Algorithm 1 as printed: for each query, K backward passes to `parameters`."""
    vertices = []
    for image, clean in zip(x, y, strict=True):
        log_posterior = surrogate(image[None]).log_softmax(1)[0]
        jacobian = y.new_empty(len(clean), sum(weight.numel() for weight in parameters))
        for row, entry in zip(jacobian, log_posterior, strict=True):
            torch.cat(
                [each.flatten() for each in torch.autograd.grad(entry, parameters, retain_graph=True)],
                out=row,
            )
        vertices.append((jacobian @ (clean @ jacobian) / jacobian.norm(dim=1)).argmin())
    return step_toward(y, one_hot(torch.stack(vertices)[:, None], y), eps, "l1")


def modelguard_lp(y: np.ndarray, eps: float) -> np.ndarray:
    """ModelGuard-W for one query as a linear program, over what each class gains and what it loses."""
    optimize = require("scipy.optimize", "bench", "The comparison with an LP solver")
    classes, top, costs = len(y), y.argmax(), np.log(y + 1e-6)
    lead = np.delete(np.eye(classes) - np.eye(classes)[top], top, axis=0)
    solution = optimize.linprog(
        np.concatenate([costs, -costs]),
        A_ub=np.vstack([np.hstack([lead, -lead]), np.ones(2 * classes)]),
        b_ub=np.append(-1e-4 - lead @ y, eps),
        A_eq=np.repeat([[1, -1]], classes, axis=1),
        b_eq=[0],
        bounds=[(0, None)] * classes + [(0, each) for each in y],
    )
    return y + solution.x[:classes] - solution.x[classes:]


def bare_training(network: nn.Module, x: Tensor, targets: Tensor, epochs: int) -> None:
    """The attacker's recipe as a bare PyTorch loop, over floats that are already on the device."""
    optimizer = torch.optim.SGD(network.train().parameters(), 0.1, momentum=0.5)
    for _ in range(epochs):
        for batch in torch.randperm(len(x), device=x.device).split(64):
            optimizer.zero_grad()
            F.cross_entropy(network(x[batch].contiguous(memory_format=torch.channels_last)), targets[batch]).backward()
            optimizer.step()
