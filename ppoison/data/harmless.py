"""What happens to honest users' images on their way: compression, rescaling, a small move, other light."""

import io
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ppoison.data.images import CPU, Images

_QUALITY = 75
_SCALE = 40 / 28
_MOVE = 2 / 28
_LIGHT = (0.8, 1.2)


def _jpeg(pixels: Tensor, indices: Tensor) -> Tensor:
    def saved(image: np.ndarray) -> Tensor:
        file = io.BytesIO()
        Image.fromarray(image.squeeze(2) if image.shape[2] == 1 else image).save(file, "JPEG", quality=_QUALITY)
        return torch.from_numpy(np.array(Image.open(file)).reshape(image.shape))

    return torch.stack([saved(image) for image in pixels.permute(0, 2, 3, 1).numpy()]).permute(0, 3, 1, 2)


def _rescaled(pixels: Tensor, indices: Tensor) -> Tensor:
    sides = pixels.shape[2:]
    larger = F.interpolate(pixels.float(), [round(_SCALE * side) for side in sides], mode="bilinear")
    return F.interpolate(larger, sides, mode="bilinear", antialias=True).round().byte()


def _moved(pixels: Tensor, indices: Tensor) -> Tensor:
    """Up, down, left or right in turn, repeating the edge."""
    moved = pixels.clone()
    for direction, (axis, sign) in enumerate([(2, 1), (2, -1), (3, 1), (3, -1)]):
        side, own = pixels.shape[axis], indices % 4 == direction
        lines = (torch.arange(side) + sign * max(1, round(_MOVE * side))).clamp(0, side - 1)
        moved[own] = pixels[own].index_select(axis, lines)
    return moved


def _brightness(pixels: Tensor, indices: Tensor) -> Tensor:
    return (pixels * torch.tensor(_LIGHT)[indices % 2].view(-1, 1, 1, 1)).round().clamp(max=255).byte()


# Each maps uint8 images and their indices to uint8 images.
CHANGES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "jpeg": _jpeg,
    "rescaled": _rescaled,
    "moved": _moved,
    "brightness": _brightness,
}


class Changed(Images):
    """Another collection's images after one of `CHANGES`, made as they are read."""

    def __init__(self, parent: Images, change: str) -> None:
        self.parent, self.change, self.shape = parent, change, parent.shape

    def __len__(self) -> int:
        return len(self.parent)

    def stream(self, batches: Sequence[Tensor], device: torch.device = CPU) -> Iterator[Tensor]:
        for batch, pixels in zip(batches, self.parent.stream(batches), strict=True):
            yield CHANGES[self.change](pixels, batch).contiguous().to(device)

    def describe(self) -> object:
        return self.parent.fingerprint, self.change
