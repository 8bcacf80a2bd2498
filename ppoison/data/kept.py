"""Large images that take time to make, kept in a file of the cache that all jobs share, and fill as they go."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.data.images import CPU, Images, Shape
from ppoison.runtime.console import say_once
from ppoison.store.hashing import digest
from ppoison.store.rows import free_disk, rows_in

_MOST_BYTES = 2**30  # a larger collection is made each time it is read
_SPARE_BYTES = 2**30  # of the disk, for what cannot be made again as cheaply


def worth_keeping(images: Images) -> bool:
    return not images.is_small and len(images) * prod(images.shape) <= _MOST_BYTES


def kept(cache: Path, form: object, shape: Shape, keys: Sequence[bytes], make: Callable[[list[int]], Tensor]) -> Tensor:
    """The uint8 image for each 16-byte key.

    Args:
        form: All that determines an image, besides its key.
        make: Gives the images at those places of `keys` that the file lacks.
    """
    store, size = rows_in(cache.absolute() / "pixels" / f"{digest(form)}.rows"), prod(shape)
    rows = store.get(keys)
    if new := {key: row for row, key in enumerate(keys) if rows[row] is None}:
        packed = F.pad(make(list(new.values())).flatten(1), (0, -size % 4)).view(torch.float32)  # four bytes to a float
        if free_disk(cache) > _SPARE_BYTES:
            store.put(list(new), packed)
        else:
            say_once(f"The disk of {cache} has under 1 GB free, so jobs will decode their images again, which is slow.")
        fresh = dict(zip(new, packed, strict=True))
        rows = [fresh.get(key, row) for key, row in zip(keys, rows, strict=True)]
    found = [row.view(torch.uint8)[:size].view(shape) for row in rows if row is not None]
    return torch.stack(found) if found else torch.empty(0, *shape, dtype=torch.uint8)


class Kept(Images):
    """Another collection's images, each made once. `code` is the version of what makes them."""

    def __init__(self, parent: Images, cache: Path, code: str) -> None:
        self.parent, self.shape, self.cache, self.code = parent, parent.shape, cache, code

    def __len__(self) -> int:
        return len(self.parent)

    def stream(self, batches: Sequence[Tensor], device: torch.device = CPU) -> Iterator[Tensor]:
        return (self._batch(batch).to(device) for batch in batches)

    def describe(self) -> object:
        return self.parent.describe()

    def _batch(self, batch: Tensor) -> Tensor:
        def make(places: list[int]) -> Tensor:
            return next(iter(self.parent.stream([batch[places]])))

        keys = [index.to_bytes(16) for index in batch.tolist()]
        return kept(self.cache, [self.fingerprint, self.code], self.shape, keys, make)
