"""A suspect's answers from a table, for one that is behind someone else's API."""

import csv
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.errors import UserError, last_line, some
from ppoison.proof.matching import Untestable
from ppoison.runtime.console import say
from ppoison.store.text import read_text

SUFFIXES = (".csv", ".tsv", ".npy")

_IMAGE_COLUMNS = ("file", "filename", "image", "path", "name", "index", "id", "")
_LABEL_COLUMNS = ("prediction", "predicted", "pred", "answer", "label", "class")  # the last may hold true labels
_UNANSWERED = "Leave out the images that the suspect did not answer."


def read(path: Path, names: Sequence[tuple[Path, str]], classes: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Which of the images it answers, and its probabilities for them. A label becomes a one-hot row."""
    rows = _array(path) if path.suffix.lower() == ".npy" else _text(path)
    if not rows or len({len(row) for row in rows}) > 1:
        raise UserError(f"{path} is empty, or its rows differ in length. Give one row for each image.")
    known = _spellings(names)
    rows, keyed = _names_first(rows, known)
    header = [cell.lower() for cell in rows[0]]
    if keyed:
        rows = rows[rows[0][0] not in known and not Path(header[0]).suffix :]
    elif header[-1] in _LABEL_COLUMNS or (len(rows) == len(names) + 1 and _is_header(rows[0], classes)):
        rows = rows[1:]
    if not keyed and len(rows) != len(names):
        raise UserError(
            f"{path} has {len(rows):,} rows for {len(names):,} images. Give one for each, in the order of their names, "
            "or name each row's image in a first column headed `file`."
        )
    places = _places(path, [row[0] for row in rows], known) if keyed else torch.arange(len(names))
    labels = [header.index(name) for name in _LABEL_COLUMNS if name in header]
    values = [[cell for place, cell in enumerate(row) if place >= keyed and place not in labels] for row in rows]
    if labels and len(header) - keyed - len(labels) < len(classes):  # labels, perhaps with a confidence beside them
        answers = [row[labels[0]] for row in rows]
        if len(labels) > 1:
            if any(map(_is_fraction, answers)):  # a class's probability, or the confidence of the other column's label
                raise UserError(
                    f"{path} has {some([header[each] for each in labels])}. Keep the suspect's answers alone."
                )
            say(f"The suspect's labels are taken from the column `{header[labels[0]]}`.")
        return places, _labels(path, answers, classes)
    if len(header) - keyed == 1:
        return places, _labels(path, [row[0] for row in values], classes)
    return places, _probabilities(path, values)


def _text(path: Path) -> list[list[str]]:
    text = read_text(path)
    delimiter = max(",\t;", key=text.partition("\n")[0].count)
    try:
        return [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=delimiter) if row]
    except csv.Error as error:
        raise UserError(f"{path} is not a CSV file ({error}). Save it again.") from error


def _array(path: Path) -> list[list[str]]:
    try:
        array = np.load(path, allow_pickle=False)
        return list(array.reshape(len(array), -1).astype(str).tolist())
    except (ValueError, TypeError, AttributeError, EOFError) as error:
        raise UserError(f"{path} is not an array of labels or probabilities ({last_line(error)}).") from error


def _is_header(row: Sequence[str], classes: Sequence[str]) -> bool:
    counts_classes = len(row) > 1 and list(row) == [str(each) for each in range(len(row))]
    return counts_classes or list(row) == list(classes) or not any(map(_is_number, row))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_fraction(text: str) -> bool:
    return _is_number(text) and not float(text).is_integer()


def _spellings(names: Sequence[tuple[Path, str]]) -> dict[str, int]:
    """Each way to name just one of the images, with its place."""
    spellings = [
        {name, Path(name).name, Path(name).stem, (root / name).as_posix(), f"{root.name}/{name}"}
        for root, name in names
    ]
    counts = Counter(each for own in spellings for each in own)
    return {each: place for place, own in enumerate(spellings) for each in own if counts[each] == 1}


def _names_first(rows: list[list[str]], known: Mapping[str, int]) -> tuple[list[list[str]], bool]:
    """The rows with the images' names in the first column, and whether there are any, however they are headed."""
    header, width = [cell.lower() for cell in rows[0]], len(rows[0])
    columns = [[row[place] for row in rows[1:]] for place in range(width)]
    naming = [
        place
        for place, cells in enumerate(columns)
        if header[place] not in _LABEL_COLUMNS and len(set(cells) & known.keys()) == len(cells) > 1
    ]
    if width > 1 and naming:
        # Numbers may be those of the lines, which pandas writes with no heading.
        key = max(naming, key=lambda place: (not _is_number(rows[-1][place]), bool(header[place])))
        others = [place for place in range(width) if place not in naming and (place or header[0])]
        return [[row[place] for place in (key, *others)] for row in rows], bool(others)
    words = header[0] not in _LABEL_COLUMNS and not _is_number(rows[-1][0] or "0")
    return rows, width > 1 and (header[0] in _IMAGE_COLUMNS or words)


def _places(path: Path, keys: Sequence[str], known: Mapping[str, int]) -> Tensor:
    if unknown := [key for key in keys if key not in known]:
        raise UserError(
            f"{path} names images that are not under --images, or are there twice: {some(unknown, 3)}. Give each "
            "file's path from its folder, or its number in the .npz file, from 0."
        )
    return torch.tensor([known[key] for key in keys], dtype=torch.int64)


def _labels(path: Path, labels: Sequence[str], classes: Sequence[str]) -> Tensor:
    """Names that the victim has keep their place. The others take the free ones, and are matched later."""
    if not all(labels):
        raise UserError(f"{path} has rows with no answer. {_UNANSWERED}")
    if any(map(_is_fraction, labels)):
        if len(classes) != 2:
            raise Untestable(f"{path} has one number a row, and the victim {len(classes)} classes. Give labels.")
        return _of_two_classes(path, _numbers(path, [[each] for each in labels]))
    labels = [str(int(float(each))) if _is_number(each) and each not in classes else each for each in labels]
    if len(found := sorted(set(labels))) > len(classes):
        raise Untestable(
            f"{path} has {len(found)} different labels ({some(found)}), and the victim {len(classes)} classes. Keep "
            "only the rows whose label stands for one of yours."
        )
    numbers = [str(each) for each in range(len(classes))]
    own = max((classes, numbers), key=lambda each: len(set(each) & set(found)))
    free = (place for place, name in enumerate(own) if name not in found)
    places = {name: own.index(name) if name in own else next(free) for name in found}
    return F.one_hot(torch.tensor([places[each] for each in labels], dtype=torch.int64), len(classes)).double()


def _of_two_classes(path: Path, second: Tensor) -> Tensor:
    """From the second class's logit, percentage or probability (N×1)."""
    if (second < 0).any():
        second = second.sigmoid()
    elif second.max() > 100:
        raise UserError(f"{path} has scores above 100. Give probabilities, percentages or logits.")
    elif second.max() > 1.001:  # less is rounding
        second = second / 100
    return torch.cat([1 - second, second], 1).clamp(min=0)


def _probabilities(path: Path, rows: Sequence[Sequence[str]]) -> Tensor:
    """Rows with a negative entry are logits. Others may be percentages, or lack the small entries."""
    values = _numbers(path, rows)
    if (values < 0).any():
        return values.softmax(1)
    if not values.sum(1).all():
        raise UserError(f"{path} has a row of zeros. {_UNANSWERED}")
    return values / values.sum(1, keepdim=True)


def _numbers(path: Path, rows: Sequence[Sequence[str]]) -> Tensor:
    try:
        values = torch.tensor([[float(cell or 0) for cell in row] for row in rows], dtype=torch.float64)
    except ValueError as error:
        raise UserError(f"{path}: {error}. Give one column of labels, or a probability for each class.") from error
    if not values.isfinite().all():
        raise UserError(f"{path} holds NaN or infinity. {_UNANSWERED}")
    negative = values[values < 0].unique()
    if len(negative) == 1 and (values < 0).all(1).any() and float(negative).is_integer():  # logits would vary
        raise UserError(f"{path} has {float(negative):g} where an answer should be. {_UNANSWERED}")
    return values
