"""The API as a thief sees it: images in, answers out, and a budget."""

from collections.abc import Callable

import torch
from torch import Tensor

from ppoison.data.images import to_float


class BudgetExceeded(RuntimeError):
    """An attack asked for more than it had left. Nothing was answered or counted."""


class BlackBox:
    """Counts one query an image, and never passes the budget. `answer` maps floats in [0, 1] to posteriors."""

    def __init__(self, answer: Callable[[Tensor], Tensor], budget: int, used: int = 0) -> None:
        self.__answer, self.__budget, self.__used = answer, budget, used

    @property
    def used(self) -> int:
        return self.__used

    @property
    def remaining(self) -> int:
        return self.__budget - self.__used

    def __call__(self, images: Tensor) -> Tensor:
        """Answers (B×K, on the CPU) for uint8 images, or floats in [0, 1] (B×C×H×W)."""
        if len(images) > self.remaining:
            raise BudgetExceeded(f"Asked about {len(images)} images with {self.remaining} queries left.")
        if images.is_floating_point() and not ((images >= 0) & (images <= 1)).all():
            raise ValueError("Pixels must lie in [0, 1]: clip them before asking.")
        self.__used += len(images)
        with torch.no_grad():
            return self.__answer(to_float(images.detach())).cpu()
