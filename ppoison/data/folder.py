"""A user's folder of images."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ppoison.data.download import half_extracted
from ppoison.data.file_images import FileImages, labelled_files
from ppoison.data.images import Images
from ppoison.data.scan import Index, is_clutter, scan
from ppoison.data.source import Dataset
from ppoison.data.user import UserSource
from ppoison.errors import UserError, some
from ppoison.runtime.console import say_once

_TRAIN = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")  # in order of preference


@dataclass(kw_only=True, eq=False)
class Folder(UserSource):
    """A folder for each class, directly under `path` or under its train and test (or val) folders.

    As a query source it gives every image under the train folder, or under `path` if there is none.
    """

    def read_unlabelled(self) -> Images:
        index = self._scan_training()
        return FileImages(index, index.digests, self.env)

    def read(self) -> Dataset:
        train_folder, test_folder = self._subfolder(_TRAIN), self._subfolder(_TEST)
        if test_folder and not train_folder:
            raise UserError(f"{self.location} has a {test_folder.name} folder and no train folder. Add one.")
        index = self._scan_training()
        labels = classes_by_folder(index)
        classes = sorted(set(labels.values()))
        if not train_folder and _look_like_splits(index):
            raise UserError(
                f"{self.location}: {some(classes)} hold the same subfolders, as splits do. Rename them train and "
                "test; or, if they are the classes, move them into a new folder named train."
            )
        train = labelled_files(index, labels, classes, self.env)
        if test_folder is None:
            return self.hold_out(train, classes)
        index = scan(test_folder, self.env)
        return Dataset(train, labelled_files(index, classes_by_folder(index), classes, self.env), classes)

    def _scan_training(self) -> Index:
        train = self._subfolder(_TRAIN)
        others = [path.name for path in self._folders() if path.name.lower() not in _TRAIN + _TEST]
        if train and others:
            say_once(
                f"{self.location}: {train.name} is taken for the training split, so this is not read: {some(others)}. "
                "If they are all classes, move them into a new folder named train."
            )
        return scan(train or self.location, self.env)

    def _folders(self) -> list[Path]:
        if not self.location.is_dir():
            raise UserError(f"{self.location} is not a folder. If it is an archive, extract it first.")
        return sorted(path for path in self.location.iterdir() if path.is_dir() and not is_clutter(path.name))

    def _subfolder(self, names: tuple[str, ...]) -> Path | None:
        folders = self._folders()
        for name in names:
            if matches := [path for path in folders if path.name.lower() == name]:
                if len(matches) > 1:
                    raise UserError(f"{self.location} has both {some(each.name for each in matches)}. Merge them.")
                return matches[0]
        return None


def classes_by_folder(index: Index) -> dict[str, str]:
    """Each image's class: the top folder that it lies in."""
    if loose := [name for name in index.digests if "/" not in name]:
        raise UserError(
            f"{index.root} has images outside any class folder: {some(loose, 3)}. Move each into its class's folder."
        )
    folders = {name: name.partition("/")[0] for name in index.digests}
    if empty := sorted({name for name in index.folders if "/" not in name} - set(folders.values())):
        raise UserError(
            f"{index.root}: the class {some(empty)} is empty. Add images, or remove the folder. "
            "If it came from an archive, that may be only half extracted."
        )
    # macOS writes accents as separate characters, so one name can have two spellings.
    return {name: unicodedata.normalize("NFC", folder) for name, folder in folders.items()}


def _look_like_splits(index: Index) -> bool:
    """Whether two top folders or more share two subfolders or more."""
    inner: dict[str, set[str]] = {name: set() for name in index.folders if "/" not in name}
    for top, *rest in (name.split("/") for name in index.folders):
        inner[top].update(rest[:1])
    return len(inner) > 1 and len(set.intersection(*inner.values())) > 1


def require_files(index: Index, names: list[str]) -> None:
    """Check that the files which a dataset's own lists name are there."""
    if missing := [name for name in names if name not in index.digests]:
        raise half_extracted(index.root.parent, some(missing, 2))
