"""Room for the images that an attack makes."""

import os
from collections.abc import Callable, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppoison.data import Images, TensorImages
from ppoison.data.images import to_float, to_uint8
from ppoison.store.files import cannot_write

MEMORY_MB = 2048  # above this, images go to a file


def allocate(shape: tuple[int, ...], memory_mb: float, workdir: Path) -> Any:
    """An empty uint8 array, in memory or mapped from a file."""
    if prod(shape) <= memory_mb * 2**20:
        return np.empty(shape, np.uint8)
    path = workdir / "images.u8"
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.truncate(prod(shape))
            if hasattr(os, "posix_fallocate"):  # a full disk would otherwise kill the process, later
                os.posix_fallocate(file.fileno(), 0, prod(shape))
    except OSError as error:
        path.unlink(missing_ok=True)
        raise cannot_write(path, error) from error
    return np.memmap(path, np.uint8, "r+", shape=shape)


def changed(images: Images, change: Callable[[Tensor], Tensor], workdir: Path, name: str) -> TensorImages:
    """The images after `change`, which maps a batch of floats to another."""
    room, done = allocate((len(images), *images.shape), MEMORY_MB, workdir / name), 0
    for pixels in images.batches():
        room[done : done + len(pixels)] = to_uint8(change(to_float(pixels))).numpy()
        done += len(pixels)
    return TensorImages(torch.from_numpy(room))


def joined(parts: Sequence[Images], workdir: Path) -> TensorImages:
    """Several collections as one."""
    room, done = allocate((sum(map(len, parts)), *parts[0].shape), MEMORY_MB, workdir / "joined"), 0
    for pixels in (batch for part in parts if len(part) for batch in part.batches()):
        room[done : done + len(pixels)] = pixels.numpy()
        done += len(pixels)
    return TensorImages(torch.from_numpy(room))
