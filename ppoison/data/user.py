"""What the sources for a user's own data share: a path, and a split where the data has none."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ppoison.data.source import Dataset, ImageSource, Split, stratify
from ppoison.errors import UserError, number, whole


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

    def hold_out(self, everything: Split, classes: Sequence[str]) -> Dataset:
        share = number("test_share", self.test_share, high=1, above=True)
        return stratify(everything, classes, share=share, most=None, seed=whole("split_seed", self.split_seed, low=0))
