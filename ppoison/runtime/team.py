"""The processes that run one job: one, or the ranks of DDP."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self, TypeVar

import torch.distributed as dist

T = TypeVar("T")

_PATIENCE = timedelta(days=7)  # the other ranks wait while the first queries, or waits for a lock


@dataclass(frozen=True)
class Team:
    """This process's place among them. The first rank decides, writes and logs."""

    rank: int = 0
    group: Any = None

    @classmethod
    def of_ranks(cls) -> Self:
        """Join the running process group. Gloo carries the messages, so waiting keeps no GPU busy."""
        return cls(dist.get_rank(), dist.new_group(backend="gloo", timeout=_PATIENCE))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    def share(self, value: T) -> T:
        """Give every rank the first rank's value."""
        message = [value]
        if self.group is not None:
            dist.broadcast_object_list(message, src=0, group=self.group)
        return message[0]

    def gather(self, value: T) -> list[T]:
        """Every rank's value."""
        if self.group is None:
            return [value]
        values = [value] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values
