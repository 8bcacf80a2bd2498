"""Ways to describe an image as a row of numbers that need no other network than the victim."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ppoison.errors import UserError

_SIDE = 32
_STAGES = 3
_CONVOLUTIONS = (F.conv2d, torch.ops.aten.conv2d.default, torch.ops.aten.convolution.default)


class LastLinear(TorchFunctionMode):
    """Unlike a hook, it belongs to one thread, and sees into an exported graph."""

    input: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (F.linear, torch.ops.aten.linear.default):
            self.input = args[0] if args else kwargs["input"]
        return func(*args, **(kwargs or {}))


class EarlyLayers(LastLinear):
    """Also keeps the last feature map of each of a network's first three stages. A stage is known by its maps' size."""

    def __init__(self) -> None:
        super().__init__()
        self.maps: dict[tuple[int, ...], Tensor] = {}
        self._past_the_image = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _CONVOLUTIONS:
            maps = args[0] if args else kwargs["input"]
            size = tuple(int(side) for side in maps.shape[2:])
            if self._past_the_image and size != (1, 1) and (size in self.maps or len(self.maps) < _STAGES):
                self.maps[size] = maps
            self._past_the_image = True
        return super().__torch_function__(func, types, args, kwargs)

    def after(self, features: Tensor) -> Tensor:
        """The features (B×D), followed by the signed square root of each kept channel's mean."""
        means = [maps.float().mean((2, 3)) for maps in self.maps.values() if maps.shape[0] == features.shape[0]]
        return torch.cat([features.float(), *(mean.sign() * mean.abs().sqrt() for mean in means)], 1)


def show(features: Tensor) -> None:
    """Make these the last input that a `LastLinear` has seen, if one watches. It computes nothing."""
    F.linear(features, features[:0])


class OwnFeatures(nn.Module):
    """The input of the victim's last linear layer. `DefendedModel` reads it off the pass that it makes anyway."""

    def __init__(self, victim: nn.Module) -> None:
        super().__init__()
        self.victim = victim

    def forward(self, x: Tensor) -> Tensor:
        with LastLinear() as seen:
            self.victim(x)
        return self.of(seen, x)

    @staticmethod
    def of(seen: LastLinear, x: Tensor) -> Tensor:
        if seen.input is None or seen.input.ndim != 2 or seen.input.shape[0] != x.shape[0]:
            raise UserError("The victim shows no last linear layer, whose input would be its features.")
        return seen.input


class Pixels(nn.Module):
    """The pixels, averaged down to at most 32×32."""

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 4 and max(x.shape[2:]) > _SIDE:
            x = F.avg_pool2d(x, [math.ceil(side / _SIDE) for side in x.shape[2:]])
        return x.flatten(1)


class WithEarlyLayers(nn.Module):
    """The features of `inner`, followed by those of the early layers that it runs. They describe colour and texture."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        with EarlyLayers() as seen:
            features = self.inner(x)
        return seen.after(features)
