"""Images that stay in their files, and are decoded by workers as they are needed."""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ppoison.data.images import CPU, Images, Shape, TensorImages, adapt, framing
from ppoison.data.kept import kept, worth_keeping
from ppoison.data.sources.base import Environment, Split, encode
from ppoison.data.sources.decode import decode
from ppoison.data.sources.scan import Index
from ppoison.errors import UserError
from ppoison.store.cache import Cache
from ppoison.store.code import version


class FileImages(Images):
    """Some of an index's files, in the order of their pixels' digests.

    Neither that order nor the fingerprint depends on a file's name or format. Until they are fitted
    to another shape, they are 224×224 RGB.
    """

    def __init__(self, index: Index, names: Iterable[str], env: Environment) -> None:
        self.root, self.env = index.root, env
        self.names = sorted(names, key=lambda name: (index.digests[name], name))
        self.digests = [index.digests[name] for name in self.names]
        self.content = hashlib.sha256("".join(self.digests).encode()).hexdigest()
        self.shape, self.crop, self.how, self.filter = (3, 224, 224), 1.0, "crop", "bilinear"
        if not self.names:
            raise UserError(f"{self.root} holds no images. Check the path, and extract any archive first.")

    def __len__(self) -> int:
        return len(self.names)

    def describe(self) -> object:
        return self.content, self.shape, self.crop, *framing(self.how, self.filter)

    def marks(self) -> Sequence[str]:
        return self.digests

    def originals(self, count: int) -> Iterator[Tensor]:
        return (decode(self.root / name, self.env.max_pixels) for name in self.names[:count])  # their order is random

    def unfitted(self, indices: Tensor) -> Iterator[Tensor]:
        return (decode(self.root / self.names[index], self.env.max_pixels)[None] for index in indices.tolist())

    def fit(self, shape: Shape, crop: float = 1.0, how: str = "crop", filter: str = "bilinear") -> Images:
        fitted = copy(self)
        vars(fitted).pop("fingerprint", None)
        fitted.shape, fitted.crop, fitted.how, fitted.filter = shape, crop, how, filter
        if not fitted.is_small:
            return fitted

        def build(workdir: Path) -> dict[str, Tensor]:
            return {"pixels": fitted.load()}

        return TensorImages(Cache(self.env.cache).fetch("pixels", {"of": fitted.fingerprint}, build)["pixels"])

    def __getitem__(self, batch: Tensor) -> Tensor:
        pixels = torch.empty(len(batch), *self.shape, dtype=torch.uint8)
        for row, index in enumerate(batch.tolist()):
            image = decode(self.root / self.names[index], self.env.max_pixels)
            pixels[row] = adapt(image[None], self.shape, self.crop, self.how, self.filter)[0]
        return pixels

    def stream(self, batches: Sequence[Tensor], device: torch.device = CPU) -> Iterator[Tensor]:
        if worth_keeping(self):
            return (self._kept(batch).to(device) for batch in batches)
        workers = min(8, torch.get_num_threads()) if self.env.workers is None else self.env.workers
        workers = min(workers, len(batches) - 1)
        # joblib's own way of starting them fails, and a fork is safe on Linux only.
        start = "fork" if sys.platform == "linux" else "spawn"
        images: Any = self
        loader = DataLoader(
            images,
            batch_size=None,
            sampler=batches,
            num_workers=max(0, workers),
            multiprocessing_context=start if workers > 0 else None,
            pin_memory=device.type == "cuda",
            generator=torch.Generator(),  # or it would draw from the global one, which drives dropout
        )
        return (pixels.to(device, non_blocking=device.type == "cuda") for pixels in loader)

    def _kept(self, batch: Tensor) -> Tensor:
        def make(places: list[int]) -> Tensor:
            with ThreadPoolExecutor(self.env.workers or torch.get_num_threads()) as pool:
                return torch.cat(list(pool.map(self.__getitem__, batch[places].split(4))))

        form = [self.shape, self.crop, self.how, self.filter, version(adapt)]
        keys = [self.digests[index][:16].encode() for index in batch.tolist()]
        return kept(self.env.cache, form, self.shape, keys, make)


def labelled_files(index: Index, labels: dict[str, Any], classes: Sequence[Any], env: Environment) -> Split:
    """A split from each file's class. A file that the index lacks is the caller's to report."""
    images = FileImages(index, labels, env)
    return Split(images, encode([labels[name] for name in images.names], classes, index.root))
