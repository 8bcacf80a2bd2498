"""Times rivals in turn, so that a noisy machine slows them alike."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median

import torch
from torch import Tensor

from ppoison.data import Shape
from ppoison.models import Network, NetworkSpec


@dataclass(frozen=True)
class Bench:
    """`seconds` is about how long a comparison lasts. `scale` shrinks every batch, for a quick look."""

    device: torch.device
    seconds: float = 10.0
    scale: float = 1.0

    def batch(self, size: int) -> int:
        return max(2, round(size * self.scale))

    def network(self, arch: str, shape: Shape, classes: int, seed: int = 0) -> Network:
        return NetworkSpec(arch, shape, classes).blank(seed).to(self.device)

    def images(self, count: int, shape: Shape) -> Tensor:
        return torch.rand(count, *shape, generator=torch.Generator().manual_seed(0)).to(self.device)

    def compare(self, rivals: Mapping[str, Callable[[], object]], least: int = 3) -> tuple[float, dict[str, float]]:
        """The first rival's median seconds, and each rival's median ratio to it, over `least` rounds or more."""
        rounds: list[list[float]] = []
        started = time.perf_counter()
        while len(rounds) < (least + 1 if self.seconds else 1) or time.perf_counter() - started < self.seconds:
            rounds.append([self._time(run) for run in rivals.values()])
        rounds = rounds[1:] or rounds  # the first warms up
        ratios = {name: median(round[index] / round[0] for round in rounds) for index, name in enumerate(rivals)}
        return median(round[0] for round in rounds), ratios

    def _time(self, run: Callable[[], object]) -> float:
        started = time.perf_counter()
        run()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - started
