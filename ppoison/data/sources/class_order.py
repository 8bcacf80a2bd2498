"""`dataset.classes`: the classes in the order of the victim's outputs."""

import json
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ppoison.errors import UserError, some
from ppoison.runtime.console import say_once
from ppoison.store.text import read_text


def names(order: object) -> list[str]:
    """From a list, or from a file: one name a line, or JSON with a list or with names and their numbers."""
    if isinstance(order, str):
        if not (path := Path(order).expanduser()).is_file():
            raise UserError(f"classes {order} is neither a list such as [cat,dog] nor a file. Correct it.")
        text = read_text(path)
        order = (
            _from_json(path, text) if path.suffix == ".json" else [line for line in text.splitlines() if line.strip()]
        )
    if not isinstance(order, list | tuple):
        raise UserError(f"classes must list the classes' names, as in [cat,dog], not {order!r}.")
    cleaned = [unicodedata.normalize("NFC", str(name).strip()) for name in order]
    if twice := [name for name, count in Counter(cleaned).items() if count > 1]:
        raise UserError(f"classes names {some(twice)} more than once. Name each class once.")
    return cleaned


def places(found: Sequence[str], order: Sequence[str]) -> list[int]:
    """Where each of the data's classes stands in `order`. A command line reads 007 as 7, and True for true."""
    exact, loose = ({key(name): place for place, name in enumerate(order)} for key in (str, _loosely))
    matched = [exact.get(name, loose.get(_loosely(name), -1)) for name in found]
    counts = Counter(matched)
    if unnamed := [name for name, place in zip(found, matched, strict=True) if place < 0 or counts[place] > 1]:
        raise UserError(f"classes lacks {some(unnamed)}. It must name every class of the data: {some(found, 20)}.")
    if absent := [name for place, name in enumerate(order) if place not in counts]:
        say_once(f"dataset.classes names {some(absent)}, of which there are no images. The figures leave those out.")
    return matched


def _loosely(name: str) -> str:
    return str(int(name)) if name.isdecimal() else name.lower()


def _from_json(path: Path, text: str) -> object:
    try:
        content = json.loads(text)
        content = content.get("id2label", content) if isinstance(content, dict) else content
        if not isinstance(content, dict):
            return content
        by_name = all(isinstance(each, int) for each in content.values())  # as torchvision's class_to_idx
        numbered = {int(value if by_name else key): key if by_name else value for key, value in content.items()}
        return [numbered[number] for number in range(len(content))]
    except (ValueError, KeyError) as error:
        raise UserError(f"classes {path} must hold a list, or names with the numbers from 0 ({error}).") from error
