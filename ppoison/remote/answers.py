"""Reads what an API says of one image as a row of probabilities. Anything else is `Malformed`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ppoison.errors import some
from ppoison.remote.options import Format
from ppoison.remote.transport import Malformed

_ROUNDING = 0.25  # how far from one the sum of rounded probabilities may lie


class Columns:
    """Finds the column of a class that an API names. A number counts from 0, unless the classes' names are numbers."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names, self.count = [str(name) for name in names], len(names)
        loose = [_loosely(name) for name in self.names]
        self._places = {name: place for place, name in enumerate(loose) if loose.count(name) == 1}
        if not any(name.isdecimal() for name in self.names):
            self._places |= {str(place): place for place in range(self.count)}
        self._places |= {name: place for place, name in enumerate(self.names)}

    def find(self, label: str) -> int | None:
        return self._places.get(label, self._places.get(_loosely(label)))

    def place(self, label: str) -> int:
        if (place := self.find(label)) is None:
            raise Malformed(
                f"it names the class {label[:80]!r}, and the data has {some(self.names)}. List the API's names, in "
                "the order of the data's classes, as victim.api's classes."
            )
        return place


class OpenColumns(Columns):
    """For a suspect, whose names are not known beforehand: each takes the next column as it first appears."""

    def __init__(self, count: int) -> None:
        self.names, self.count = [], count

    def place(self, label: str) -> int:
        if label not in self.names:
            if len(self.names) == self.count:
                raise Malformed(f"it names more classes than your {self.count}, such as {label[:80]!r}.")
            self.names.append(label)
        return self.names.index(label)


def row(answer: Any, columns: Columns, form: Format, logits: bool) -> Tensor:
    """The probabilities (K). A class that the answer leaves out has zero, and a label alone has one."""
    scores, values = _scores(answer, form), torch.zeros(columns.count)
    if isinstance(scores, str):
        values[columns.place(scores)] = 1
        return values
    numbers = list(scores.values()) if isinstance(scores, Mapping) else scores
    if not numbers or any(type(value) not in (int, float) or not abs(value) < 1e30 for value in numbers):
        raise Malformed("its scores are not all finite numbers.")
    given = torch.tensor(numbers, dtype=torch.float32) / form.scale
    if isinstance(scores, Mapping):
        places = [columns.place(label) for label in scores]
    elif len(given) == 1 and columns.count == 2:
        given, places = torch.cat([given * 0 if logits else 1 - given, given]), [0, 1]
    elif len(places := list(range(len(given)))) != columns.count:
        raise Malformed(f"it has {len(given)} scores, and there are {columns.count} classes.")
    if len(set(places)) < len(places):
        raise Malformed("it names a class twice.")
    values[places] = given.softmax(0) if logits else given
    least = 1 - _ROUNDING if values.all() else 0
    if values.min() < -1e-6 or values.max() > 1.001 or not least < values.sum() < 1 + _ROUNDING:
        raise Malformed(
            f"its scores run from {values.min():.3g} to {values.max():.3g} and add up to {values.sum():.3g}. For "
            "logits set victim.outputs=logits, and for percentages victim.api's scale to 100."
        )
    return values.clamp(0, 1)


def completed(rows: Tensor) -> Tensor:
    """Posteriors (N×K) from answers that show only the top few classes: the others share the rest evenly."""
    hidden, rest = rows == 0, (1 - rows.sum(1, keepdim=True)).clamp(min=0)
    least = rows.masked_fill(hidden, 1).amin(1, keepdim=True)
    share = (rest / hidden.sum(1, keepdim=True).clamp(min=1)).minimum(0.999 * least)  # a tie would lose the order
    rows = torch.where(hidden & (rest > 1e-4), share, rows)
    return rows / rows.sum(1, keepdim=True)


def at_path(content: Any, path: str) -> Any:
    """The part of a JSON value at a path such as `predictions.0.scores`. A `*` stands for each item of a list."""
    step, _, rest = path.partition(".")
    if not step:
        return content
    if isinstance(content, list) and step == "*":
        return [at_path(item, rest) for item in content]
    if isinstance(content, list) and step.isdecimal() and int(step) < len(content):
        return at_path(content[int(step)], rest)
    if isinstance(content, dict) and step in content:
        return at_path(content[step], rest)
    found = f" but {some(content)}" if isinstance(content, dict) and content else ""
    raise Malformed(f"it has no `{step}`{found[:200]}. Check victim.api's answer.")


def _scores(answer: Any, form: Format) -> str | list[Any] | dict[str, Any]:
    """A label, a score for every class in order, or scores by name."""
    if isinstance(answer, dict) and "probabilities" in answer:
        return _scores(answer["probabilities"], form)
    if isinstance(answer, dict) and form.label in answer and not isinstance(answer[form.label], float):
        labels, scores = answer[form.label], answer.get(form.score)
        if not isinstance(labels, list):
            return _label(labels) if form.score not in answer else {_label(labels): scores}
        if not isinstance(scores, list) or len(scores) != len(labels):
            raise Malformed(f"its `{form.score}` does not match its `{form.label}`. Check victim.api's score.")
        return _by_name(labels, scores)
    if isinstance(answer, dict):
        return answer
    if not isinstance(answer, list):
        return _label(answer)
    if answer and all(isinstance(item, dict) for item in answer):
        return _by_name(*([at_path(item, key) for item in answer] for key in (form.label, form.score)))
    return answer[0] if answer and all(isinstance(item, str) for item in answer) else answer  # ranked labels


def _by_name(labels: list[Any], scores: list[Any]) -> dict[str, Any]:
    if len(named := dict(zip(map(_label, labels), scores, strict=True))) < len(labels):
        raise Malformed("it names a class twice.")
    return named


def _label(value: Any) -> str:
    if type(value) not in (str, int) or value == "":
        raise Malformed(f"{str(value)[:80]!r} is neither a label nor scores. Check victim.api's answer.")
    return str(value)


def _loosely(name: str) -> str:
    """Without case and word breaks. A sign stays, so that -1, which often means "none", is no class."""
    return re.sub(r"(?<=\w)[\s_-]+", "", name.strip().casefold())
