"""A thief who spends its whole budget on a few seed images, by making new ones out of them."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ppoison.attacks.in_distribution import Seeds
from ppoison.attacks.views import relit, viewed


@dataclass(kw_only=True)
class Splice(Seeds):
    """Asks about its seed images, and then about copies that are turned, shifted, relit and spliced with each other."""

    def varied(self, x: Tensor, rng: Generator) -> Tensor:
        x = _another_view(x, rng)
        other = _another_view(x[torch.randperm(len(x), generator=rng)], rng)
        down, across = (torch.linspace(-1, 1, side) for side in x.shape[2:])
        angle, depth = torch.rand(2, len(x), 1, 1, 1, generator=rng)
        along = (2 * torch.pi * angle).cos() * across + (2 * torch.pi * angle).sin() * down[:, None]
        return torch.where(along > 2.5 * depth, other, x)  # for half of the images, the cut lies outside


def _another_view(x: Tensor, rng: Generator) -> Tensor:
    def noise(*shape: int) -> Tensor:
        return torch.randn(len(x), *shape, generator=rng)

    quarters = torch.randint(4, (len(x),), generator=rng)
    x = viewed(x, quarters * torch.pi / 2, noise(2).sign() * (0.15 * noise(1)).exp(), 0.3 * noise(2))
    colour = x.mean((2, 3)) * (0.12 * noise(1) + 0.03 * noise(x.shape[1])).exp()
    return relit(x, colour, (0.25 * noise()).exp(), (0.2 * noise()).exp())
