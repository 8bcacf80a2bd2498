"""A user's folder of images."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ppoison.data.images import Images
from ppoison.data.sources import label_tables, layout
from ppoison.data.sources.base import Dataset, Split, with_validation, without_training
from ppoison.data.sources.download import half_extracted
from ppoison.data.sources.file_images import FileImages, labelled_files
from ppoison.data.sources.scan import Index, scan
from ppoison.data.sources.user import UserSource
from ppoison.errors import UserError, some
from ppoison.runtime.console import say_once


@dataclass(kw_only=True, eq=False)
class Folder(UserSource):
    """A folder for each class, or a CSV file of labels: directly under `path`, or under its train and test folders.

    As a query source it gives every image under the train folder, or under `path` if there is none.

    Attributes:
        labels: The CSV file. With None, images that lie in no class folder get their labels from those beside them.
    """

    labels: str | None = None

    def read_unlabelled(self) -> Images:
        index = scan(layout.find(self.location).train or self.location, self.env)
        return FileImages(index, index.digests, self.env)

    def read(self) -> Dataset:
        found = layout.find(self.location)
        first = found.train or next(iter(found.tests), found.root)
        if (
            not found.train
            and found.tests
            and (others := set(layout.folders(found.root)) - {*first.parents, *found.tests})
        ):
            raise UserError(
                f"{self.location} has a {first.name} folder and no train folder, beside "
                f"{some(sorted(each.name for each in others))}. Name the one with the training images train."
            )
        index = scan(first, self.env)
        labels = self._from_tables(index, found) or classes_by_folder(index)
        # Numbers in a table are the outputs' own. Folders are sorted as text, as torchvision's ImageFolder does.
        numbered = all(label.isdecimal() and not name.startswith(f"{label}/") for name, label in labels.items())
        classes = sorted(set(labels.values()), key=int if numbered else str)
        if first == found.root and _look_like_splits(index):
            raise UserError(
                f"{self.location}: {some(classes)} hold the same subfolders, as splits do. Rename them train and "
                "test; or, if they are the classes, move them into a new folder named train."
            )
        train = labelled_files(index, labels, classes, self.env)
        if found.tests and not found.train:
            return without_training(train, classes)
        for folder in found.tests:
            index = scan(folder, self.env)
            labels = self._from_tables(index, found)
            tops = {unicodedata.normalize("NFC", name.partition("/")[0]) for name in index.digests if "/" in name}
            if labels or len(tops) > 1 or tops & set(classes) or not index.digests:
                test = labelled_files(index, labels or classes_by_folder(index), classes, self.env)
                return self._with_val_folder(Dataset(train, test, classes), found, folder)
            say_once(f"{folder} has no labels, so it is not read.")
        return self.hold_out(train, classes)

    def _with_val_folder(self, data: Dataset, found: layout.Layout, test: Path) -> Dataset:
        """A folder that ranks after the one with the test images, such as val, holds the validation split."""
        later = found.tests[found.tests.index(test) + 1 :]
        folder = next((path for path in later if layout.is_validation(path, found.root)), None)
        if unread := [str(path.relative_to(found.root)) for path in later if path != folder]:
            say_once(f"{found.root}: {test.name} is taken for the test split, so this is not read: {some(unread)}.")
        if folder is None or self.val_share == 0:
            return data

        def read() -> Split:
            index = scan(folder, self.env)
            labels = self._from_tables(index, found) or classes_by_folder(index)
            return labelled_files(index, labels, data.classes, self.env)

        return with_validation(data, read)

    def _from_tables(self, index: Index, found: layout.Layout) -> dict[str, str]:
        """Nothing where the images lie in class folders, unless `labels` names a table."""
        if self.labels is not None:
            paths = [Path(self.labels).expanduser(), found.root / self.labels, self.location / self.labels]
            if not (tables := [path for path in paths if path.is_file()][:1]):
                raise UserError(f"labels {self.labels} is not a file, here or in {self.location}. Correct the path.")
        elif len({name.partition("/")[0] for name in index.digests if "/" in name}) > 1:
            return {}
        else:
            tables = label_tables.beside([index.root, found.root, self.location])
        # Both splits may number their files from 0, so a table that is named after one says nothing of the other.
        is_test = any(index.root == each.resolve() for each in found.tests) and found.train is not None
        if found.train:
            foreign = layout.TRAIN if is_test else layout.TEST
            tables = [each for each in tables if not set(layout.words(each.stem)) & set(foreign)]
        if is_test and found.train and index.digests.keys() & scan(found.train, self.env).digests.keys():
            own = (
                each for each in tables if each.parent == index.root or set(layout.words(each.stem)) & set(layout.TEST)
            )
            tables = list(own)
        labels: dict[str, str] = {}
        for table in tables:
            new = label_tables.read(table, index.digests, "" if index.root == found.root else index.root.name)
            if clash := [name for name in new if labels.get(name, new[name]) != new[name]]:
                raise UserError(
                    f"{table} and another table differ on {some(clash, 3)}. Choose one: dataset.labels=FILE."
                )
            labels |= new
        if self.labels is not None and not labels and not is_test:
            raise UserError(
                f"labels {self.labels} names no image in {index.root}. Give each file's name and its label."
            )
        if labels and (left := [name for name in index.digests if name not in labels]):
            say_once(f"{index.root}: {len(left)} images have no label, and are not read: {some(left, 3)}.")
        return labels


def classes_by_folder(index: Index) -> dict[str, str]:
    """Each image's class: the top folder that it lies in."""
    if loose := [name for name in index.digests if "/" not in name]:
        raise UserError(
            f"{index.root} has images outside any class folder: {some(loose, 3)}. "
            "Move each into its class's folder, or put a CSV file beside them with each file's name and its label."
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
