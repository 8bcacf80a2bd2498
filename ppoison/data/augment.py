"""Random augmentations of a whole batch of floats (B×C×H×W) on its device."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Generator, Tensor


def crop(x: Tensor, rng: Generator) -> Tensor:
    """Pad by an eighth of the side with black, and cut the original size out at random."""
    count, _, height, width = x.shape
    pad = max(1, min(height, width) // 8)
    windows = F.pad(x, (pad,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    top, left = torch.randint(2 * pad + 1, (2, count), generator=rng).to(x.device)
    return windows[torch.arange(count, device=x.device), :, top, left]


def flip(x: Tensor, rng: Generator) -> Tensor:
    """Mirror half of the images."""
    return torch.where(torch.rand(len(x), 1, 1, 1, generator=rng).to(x.device) < 0.5, x.flip(3), x)


def zoom(x: Tensor, rng: Generator) -> Tensor:
    """Enlarge a random box with 25% to 100% of the area, and an aspect from 3:4 to 4:3."""
    area, aspect, across, down = torch.rand(4, len(x), generator=rng)
    area, aspect = 0.25 + 0.75 * area, (4 / 3) ** (2 * aspect - 1)
    width, height = (area * aspect).sqrt().clamp(max=1), (area / aspect).sqrt().clamp(max=1)
    zero = torch.zeros_like(area)
    rows = [width, zero, (2 * across - 1) * (1 - width), zero, height, (2 * down - 1) * (1 - height)]
    grid = F.affine_grid(torch.stack(rows, 1).view(-1, 2, 3).to(x), list(x.shape), align_corners=False)
    return F.grid_sample(x, grid, padding_mode="border", align_corners=False)


AUGMENTATIONS: dict[str, Callable[[Tensor, Generator], Tensor]] = {
    "none": lambda x, rng: x,
    "crop": crop,
    "crop_flip": lambda x, rng: flip(crop(x, rng), rng),
    "zoom_flip": lambda x, rng: flip(zoom(x, rng), rng),
}
