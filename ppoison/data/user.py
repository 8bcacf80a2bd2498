"""What the sources for a user's own data share: a path, and a split where the data has none."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from ppoison.data.images import Chain
from ppoison.data.source import Dataset, ImageSource, Split, stratify
from ppoison.errors import UserError, number, some, whole
from ppoison.runtime.console import say_once


@dataclass(kw_only=True, eq=False)
class UserSource(ImageSource):
    """Data at `path`, which is looked for in the working folder and then in the data folder."""

    path: str | Path
    test_share: float = 0.2
    split_seed: int = 0

    @property
    def location(self) -> Path:
        path = Path(str(self.path)).expanduser()
        for candidate in (path, self.env.root / path):
            if candidate.exists():
                return candidate.resolve()
        also = "" if path.is_absolute() else f", here or in {self.env.root}"
        raise UserError(f"path {path} does not exist{also}. Correct it, or put the data there.")

    def like(self, model: Dataset) -> Split:
        """All its labelled images, in the shape of `model`'s and with its labels. Other classes are left out."""
        own, known = self.read(), {name: label for label, name in enumerate(model.classes)}
        relabel = torch.tensor([known.get(name, -1) for name in own.classes])
        splits = [split for split in (own.train, own.test) if len(split.labels)]
        labels = relabel[torch.cat([split.labels for split in splits])]
        if not (kept := labels >= 0).any():
            raise UserError(
                f"path {self.path} has the classes {some(own.classes)}, and the dataset {some(model.classes)}. "
                "Give them the same names."
            )
        if others := [name for name in own.classes if name not in known]:
            say_once(f"{self.path}: using {int(kept.sum())} images. The victim has no class {some(others)}.")
        images = Chain([self.fitted(split.images, model.test.images.shape) for split in splits])
        return Split(images, labels).subset(kept.nonzero()[:, 0])

    def hold_out(self, everything: Split, classes: Sequence[str]) -> Dataset:
        share = number("test_share", self.test_share, high=1, above=True)
        return stratify(everything, classes, share=share, most=None, seed=whole("split_seed", self.split_seed, low=0))
