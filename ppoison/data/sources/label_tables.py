"""Labels in a CSV or text file, with a row for each image."""

import csv
import io
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from itertools import dropwhile
from pathlib import Path, PurePosixPath

from ppoison.data.sources import layout
from ppoison.data.sources.decode import SUFFIXES
from ppoison.errors import UserError, some
from ppoison.store.text import read_text

_LABELS = ("label", "labels", "class", "class_name", "category", "target", "breed", "species", "diagnosis", "y")
_LISTS = ("label", "labels", *layout.TRAIN, *layout.TEST)  # a text file is taken for one only by its name
_PROBED = 200  # rows, to find the column that names the files

Rows = list[list[str]]
Finder = Callable[[str], str | None]


def beside(folders: Iterable[Path]) -> list[Path]:
    """The tables in these folders, less Kaggle's sample submissions, whose labels are made up."""
    found = [path for folder in dict.fromkeys(folders) for path in sorted(folder.iterdir()) if path.name[0] != "."]
    tables = [path for path in found if path.suffix.lower() in (".csv", ".tsv")]
    lists = [path for path in found if path.suffix.lower() == ".txt" and set(layout.words(path.stem)) & {*_LISTS}]
    return [path for path in tables if "submission" not in path.name.lower()] or lists


def read(path: Path, images: Collection[str], folder: str) -> dict[str, str]:
    """The class of each of `images` that the table lists. They are paths inside a folder of the name `folder`."""
    find = _finder(images, folder)
    return _read(path, _rows(path), find) or _read(path, _spaced_rows(path, find), find)


def _read(path: Path, rows: Rows, find: Finder) -> dict[str, str]:
    rows = list(dropwhile(lambda row: sum(map(bool, row)) < 2, rows))  # a title above the table
    width = max(map(len, rows), default=0)
    probed = [row for row in rows[:_PROBED] + rows[-_PROBED:] if len(row) == width]
    # Different images, since a column of numbered classes would also match files that are numbered.
    hits = [len({find(row[column]) for row in probed} - {None}) for column in range(width)]
    if width < 2 or not max(hits):
        return {}
    rows = [row for row in rows if any(row)]

    def likelihood(column: int) -> tuple[bool, int, bool]:
        """The lines' own numbers match numbered files too."""
        cells = [row[column] for row in rows if len(row) == width]
        named = any(PurePosixPath(row[column]).suffix.lower() in SUFFIXES and find(row[column]) for row in probed)
        return named, hits[column], not (width > 2 and (_counts(cells) or _counts(cells[1:])))

    files = max(range(width), key=likelihood)
    header = [] if len(rows[0]) == width and find(rows[0][files]) else rows.pop(0)
    if len(header) not in (0, width) or any(len(row) != width for row in rows):
        raise UserError(f"{path} has rows of unequal length. Give a header, then an image and its label in each row.")
    labels: dict[str, str] = {}
    for row, label in zip(rows, _labels(path, header, rows, files), strict=True):
        if (image := find(row[files])) and label and labels.setdefault(image, label) != label:
            raise UserError(f"{path} gives {row[files]} two labels, {labels[image]} and {label}. Keep one.")
    return labels


def _rows(path: Path) -> Rows:
    text = read_text(path).lstrip("\n")
    if text.lower().startswith("sep="):  # Excel's own note of the separator
        text = text.partition("\n")[2]
    separator = max(",;\t|", key=text[:4096].count)
    try:
        table = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [[unicodedata.normalize("NFC", cell.strip()) for cell in row] for row in table if any(row)]
    except csv.Error as error:
        raise UserError(f"{path} cannot be read as CSV ({error}). Correct it.") from error


def _spaced_rows(path: Path, find: Finder) -> Rows:
    """Cells that only spaces divide, though a file's name and a label may have spaces of their own."""
    lines = unicodedata.normalize("NFC", read_text(path)).splitlines()
    return [_cells(line.split(), find) for line in lines if line.strip() and not line.startswith("#")]


def _cells(words: list[str], find: Finder) -> list[str]:
    ends = [place + 1 for place, word in enumerate(words) if PurePosixPath(word).suffix.lower() in SUFFIXES]
    if not ends and not find(words[0]):
        return words
    end = ends[0] if ends else 1
    if end < len(words):  # the file comes first, or after the number of its line
        whole, rest = (find(" ".join(words[first:end])) for first in (0, 1))
        start = int(end > 1 and words[0].isdecimal() and whole in (None, rest))
    else:  # the label does
        start = next((place for place in range(end) if find(" ".join(words[place:]))), end - 1) or min(1, end - 1)
    before, after = (
        each if all(word.isdecimal() for word in each) else [" ".join(each)] for each in (words[:start], words[end:])
    )
    return [*before, " ".join(words[start:end]), *after]


def _finder(images: Collection[str], folder: str) -> Finder:
    """Finds an image by its path, its name, or its name with no suffix, if only one has that."""
    known = defaultdict(set)
    for image in images:
        path = PurePosixPath(unicodedata.normalize("NFC", image))
        for name in (str(path), path.name, path.stem, str(path.with_suffix(""))):
            known[name].add(image)

    def find(cell: str) -> str | None:
        parts = PurePosixPath(cell.replace("\\", "/")).parts
        for start in range(len(parts)):
            # train/1.png is not the 1.png of the test folder.
            if len(found := known.get("/".join(parts[start:]), ())) == 1 and (
                not start or folder in ("", *parts[:start])
            ):
                return next(iter(found))
        return None

    return find


def _counts(cells: list[str]) -> bool:
    """Whether they only number the lines."""
    return len(cells) > 2 and any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def _labels(path: Path, header: list[str], rows: Rows, files: int) -> list[str]:
    others = [column for column in range(len(rows[0]) if rows else 0) if column != files]
    others = [column for column in others if not header or header[column]]  # pandas' index has no name
    named = [
        column for name in _LABELS for column in others if header and header[column].lower().replace(" ", "_") == name
    ]
    if counters := [column for column in others if _counts([row[column] for row in rows])]:
        if others == counters[:1] and counters[0] < files and not named:
            raise UserError(f"{path} only numbers the files. Give each one's class, in a column headed `label`.")
        others = [column for column in others if column != counters[0]] or others
    if named or len(others) == 1:
        cells = [row[(named or others)[0]] for row in rows]
        return [cell.removesuffix(".0") if cell.removesuffix(".0").isdecimal() else cell for cell in cells]
    ones = [[column for column in others if row[column] in ("1", "1.0")] for row in rows]
    if header and others and all(row[column] in ("0", "1", "0.0", "1.0") for row in rows for column in others):
        if several := [row[files] for row, marked in zip(rows, ones, strict=True) if len(marked) != 1]:
            raise UserError(f"{path} gives {some(several, 3)} several classes or none. Each image needs exactly one.")
        return [header[marked[0]] for marked in ones]
    raise UserError(f"{path} has the columns {some(header or rows[0], 10)}. Name the one with the classes `label`.")
