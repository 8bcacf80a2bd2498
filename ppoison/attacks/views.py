"""Other views and other light for a batch of floats (B×C×H×W), as the thieves who make their queries need them."""

import torch
import torch.nn.functional as F
from torch import Tensor


def viewed(x: Tensor, angle: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """Each image turned by `angle` (B), through a window of `scale` (B×2) times its sides, moved by `shift` (B×2).

    A negative scale mirrors it. Beyond its borders the image is reflected.
    """
    cos, sin = angle.cos(), angle.sin()
    turn = torch.stack([cos, -sin, sin, cos], 1).view(-1, 2, 2)
    grid = F.affine_grid(torch.cat([scale[:, :, None] * turn, shift[:, :, None]], 2), list(x.shape), False)
    return F.grid_sample(x, grid, padding_mode="reflection", align_corners=False)


def relit(x: Tensor, colour: Tensor, contrast: Tensor, saturation: Tensor) -> Tensor:
    """Each image with the mean `colour` (B×C), and its spread and its hues' spread times the two factors (B)."""
    x = x - x.mean((2, 3), keepdim=True)
    x = x.mean(1, keepdim=True).lerp(x, saturation.view(-1, 1, 1, 1))
    return (colour[:, :, None, None] + contrast.view(-1, 1, 1, 1) * x).clamp(0, 1)
