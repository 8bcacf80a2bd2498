"""Random augmentations of a whole batch of floats (B×C×H×W) on its device."""

from collections.abc import Callable
from functools import lru_cache, partial

import torch
import torch.nn.functional as F
from torch import Generator, Tensor


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Random draws on a device. A copy from pinned memory does not wait for the GPU's queue to empty."""
    return values.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else values.to(device)


def resample(x: Tensor, grid: Tensor) -> Tensor:
    """`grid_sample` that repeats the border. Clamping the grid does so on Apple GPUs too, where older torch cannot."""
    across, down = (grid[..., axis].clamp(1 / side - 1, 1 - 1 / side) for axis, side in enumerate(x.shape[:1:-1]))
    return F.grid_sample(x, torch.stack([across, down], 3), align_corners=False).clamp_(0, 1)


def crop(x: Tensor, rng: Generator) -> Tensor:
    """Pad by an eighth of the side with black, and cut the original size out at random."""
    count, _, height, width = x.shape
    pad = max(1, min(height, width) // 8)
    windows = F.pad(x, (pad,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    top, left = sent(torch.randint(2 * pad + 1, (2, count), generator=rng), x.device)
    return windows[torch.arange(count, device=x.device), :, top, left]


def flip(x: Tensor, rng: Generator) -> Tensor:
    """Mirror half of the images."""
    return torch.where(sent(torch.rand(len(x), 1, 1, 1, generator=rng), x.device) < 0.5, x.flip(3), x)


def zoom(x: Tensor, rng: Generator) -> Tensor:
    """Enlarge a random box with 25% to 100% of the area, and an aspect from 3:4 to 4:3."""
    area, aspect, across, down = torch.rand(4, len(x), generator=rng)
    area, aspect = 0.25 + 0.75 * area, (4 / 3) ** (2 * aspect - 1)
    width, height = (area * aspect).sqrt().clamp(max=1), (area / aspect).sqrt().clamp(max=1)
    zero = torch.zeros_like(area)
    rows = [width, zero, (2 * across - 1) * (1 - width), zero, height, (2 * down - 1) * (1 - height)]
    grid = F.affine_grid(sent(torch.stack(rows, 1).view(-1, 2, 3), x.device).to(x), list(x.shape), align_corners=False)
    return resample(x, grid) if x.is_mps else F.grid_sample(x, grid, padding_mode="border", align_corners=False)


def warp(x: Tensor, rng: Generator, strength: float = 1.0) -> Tensor:
    """Turn, shear, scale and move each image a little, and bend it by a smooth random field."""
    count, _, height, width = x.shape
    spread = torch.tensor([0.1, 0.14, 0.08, *[0.025] * 6])[:, None].repeat(1, 2)
    spread[:2, 1] = spread[:2, 0].flip(0)
    weights = torch.eye(9, 2) + strength * spread * torch.randn(count, 9, 2, generator=rng)
    grid = _fields(height, width, x.device) @ sent(weights, x.device)
    return resample(x, grid.view(count, height, width, 2).to(x.dtype))


@lru_cache(8)
def _fields(height: int, width: int, device: torch.device) -> Tensor:
    """At each pixel (HW×9): its two coordinates, one, and six slow waves."""
    with torch.inference_mode(False):
        centres = (torch.linspace(1 / side - 1, 1 - 1 / side, side) for side in (height, width))
        down, across = (axis.flatten() for axis in torch.meshgrid(*centres, indexing="ij"))
        waves = [wave(4 * along) for wave in (torch.sin, torch.cos) for along in (across, down)]
        fields = [across, down, torch.ones_like(down), *waves, waves[0] * waves[3], waves[1] * waves[2]]
        return torch.stack(fields, 1).to(device)


def _transposed(x: Tensor) -> Tensor:
    return x.mT if x.shape[2] == x.shape[3] else F.interpolate(x.mT, x.shape[2:], mode="bilinear")


# The ways to mirror an image, or to turn it by right angles.
TURNS: tuple[Callable[[Tensor], Tensor], ...] = (
    lambda x: x.flip(3),
    lambda x: x.flip(2),
    lambda x: x.flip(2, 3),
    _transposed,
    lambda x: _transposed(x).flip(2),
    lambda x: _transposed(x).flip(3),
)

AUGMENTATIONS: dict[str, Callable[[Tensor, Generator], Tensor]] = {
    "none": lambda x, rng: x,
    "crop": crop,
    "crop_flip": lambda x, rng: flip(crop(x, rng), rng),
    "zoom_flip": lambda x, rng: flip(zoom(x, rng), rng),
    "warp": warp,
    "slight_warp": partial(warp, strength=0.4),
    "warp_flip": lambda x, rng: flip(warp(x, rng), rng),
}
