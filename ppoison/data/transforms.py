"""A transform of one image, such as torchvision's, as an augmentation of whole batches."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Generator, Tensor

from ppoison.data.images import Shape, to_float, to_uint8
from ppoison.errors import UserError, last_line
from ppoison.store.hashing import generator, seeded

_TRIALS = 48  # a policy such as RandAugment has many operations, of which only a few refuse floats


def _as_pillow(x: Tensor) -> Image.Image:
    return Image.fromarray(to_uint8(x).permute(1, 2, 0).squeeze(2).cpu().numpy())


_FORMS: tuple[Callable[[Tensor], Any], ...] = (lambda x: x, to_uint8, _as_pillow)


class PerImage:
    """Applies `transform` to each image by itself, since torchvision's transforms draw once for a whole batch.

    It gets floats in [0, 1] (C×H×W), or else uint8, or else a Pillow image: the first of those that it takes.
    """

    def __init__(self, transform: Callable[[Any], Any], shape: Shape) -> None:
        self.transform, name, failures = transform, type(transform).__name__, []
        if any(type(step).__name__ == "Normalize" for step in _steps(transform)):
            raise UserError(
                "augment normalises the images, which the network does itself. Remove Normalize, and set dataset.mean "
                "and dataset.std."
            )
        x = torch.rand(shape, generator=generator("trial"))
        for form in _FORMS:
            try:
                with all_seeded(0):
                    shapes = {tuple(_as_floats(transform(form(x.clone()))).shape) for _ in range(_TRIALS)}
            except Exception as error:  # each transform refuses its input in its own way
                failures.append(error)
                continue
            if other := shapes - {tuple(shape)}:
                raise UserError(f"augment turns images of {tuple(shape)} into {min(other)}. It must keep their shape.")
            self.form = form
            return
        raise UserError(f"augment must take an image and give one, and {name} does not ({last_line(failures[0])}).")

    def __call__(self, x: Tensor, rng: Generator) -> Tensor:
        with all_seeded(int(torch.randint(2**32, (), generator=rng))):
            return torch.stack([_as_floats(self.transform(self.form(image))) for image in x]).to(x)


def _steps(transform: object) -> Iterator[object]:
    yield transform
    inner = getattr(transform, "transforms", transform if isinstance(transform, torch.nn.Sequential) else ())
    for step in inner:
        yield from _steps(step)


def _as_floats(image: Any) -> Tensor:
    if isinstance(image, Image.Image):
        image = torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)
    if not isinstance(image, Tensor):
        raise TypeError(f"it gives a {type(image).__name__}")
    return to_float(image.as_subclass(Tensor).squeeze(0) if image.ndim == 4 else image.as_subclass(Tensor))


@contextmanager
def all_seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, Python and NumPy, from which a user's code may draw, for a while."""
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        with seeded(seed):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
