"""A suspect behind a URL. Its answers are kept as a table, on which the test is run and can be run again."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from ppoison.data.images import Images
from ppoison.errors import UserError, whole
from ppoison.proof.exhibits import Exhibits, Framing
from ppoison.proof.suspects import Suspect
from ppoison.remote.answers import Columns
from ppoison.remote.client import Client, keys_of
from ppoison.remote.options import Endpoint, Format
from ppoison.remote.protocols import protocol_for
from ppoison.runtime.console import progress
from ppoison.store.files import write_csv
from ppoison.store.hashing import digest

_KEYS = r"(?:victim|dataset)\.(key_env|api|max_requests|max_rate|timeout|revision|recheck|outputs|size|channels)\b=?"
_FOR_MODELS = ("arch", "weights", "trust", "scores", "background", "column")


@dataclass(frozen=True)
class Asking:
    """The flags of `ppoison.verify` for a URL. They mean what the victim's keys of those names do.

    Attributes:
        answers: Where to write the table. With None, it is named for its content, so that it replaces no other.
    """

    key_env: str | None = None
    api: Path | None = None
    max_requests: int | None = None
    max_rate: float | None = None
    timeout: float = Endpoint.timeout
    recheck: int = Endpoint.recheck
    revision: str | None = None
    cache: Path = Path("cache")
    answers: Path | None = None


def table_of(
    suspect: Suspect, asking: Asking, exhibits: Exhibits, framing: Framing, classes: Sequence[str], beside: Path
) -> Path:
    """Ask the suspect about every image, and write its answers as a CSV file, by default in the folder `beside`."""
    if given := [name for name in _FOR_MODELS if getattr(suspect, name)]:
        raise UserError(f"--{given[0]} is not for a URL. Drop it; --api describes an API.")
    if (path := asking.answers and asking.answers.expanduser()) and (path.suffix != ".csv" or path.exists()):
        raise UserError(f"--answers must name a new .csv file, so that no evidence is lost. {path} is not one.")
    try:
        client, images = _client(suspect, asking, exhibits, framing, len(classes))
        client.announce({key for pixels in images.batches() for key in keys_of(pixels)})
        rows = []
        with progress("asking the suspect", len(images), "image") as bar:
            for pixels in images.batches():
                rows.append(client.answers(pixels))
                bar.update(len(pixels))
    except UserError as error:
        raise UserError(f"The suspect: {_with_flags(str(error))}") from error
    answers, names = _in_order(torch.cat(rows), client.labels, classes), _names(exhibits)
    path = path or beside / f"answers-{digest(answers, names)[:8]}.csv"
    # The columns are numbered: the suspect's order of the classes need not be the victim's.
    cells = [{f"p{column}": f"{value:.9g}" for column, value in enumerate(row)} for row in answers.tolist()]
    write_csv(path, [{"file": name} | row for name, row in zip(names, cells, strict=True)] if names else cells)
    print(f"Wrote the suspect's answers to {path}. Give that file as SUSPECT to repeat the test.")
    return path


def _client(
    suspect: Suspect, asking: Asking, exhibits: Exhibits, framing: Framing, classes: int
) -> tuple[Client, Images]:
    reading = {name: value for name in ("mean", "std", "bgr") if (value := getattr(suspect, name))}
    limits = {name: value for name, value in vars(asking).items() if name not in ("api", "cache", "answers")}
    endpoint = Endpoint(
        url=suspect.name, api=replace(Format.read(asking.api), **reading), outputs=suspect.outputs, **limits
    )
    stated = protocol_for(endpoint).stated()
    stated |= {name: value for name in ("size", "channels") if (value := getattr(suspect, name))}
    sides = [whole("--size", side) for side in stated.get("size", framing.shape[1:])]
    shape = (stated.get("channels", framing.shape[0]), sides[0], sides[-1])
    own = {"crop": 1.0} if endpoint.sends_files else {}  # it crops them itself
    own |= {key: stated[key] for key in ("crop", "fit", "filter") if key in stated}
    images = exhibits.framed(replace(framing, shape=shape, **own))  # type: ignore[arg-type]
    return Client(endpoint, shape, classes, asking.cache.expanduser()), images


def _in_order(answers: Tensor, labels: Sequence[str], classes: Sequence[str]) -> Tensor:
    """A column that has the name of one of the victim's classes goes to its place. The others fill the gaps."""
    columns = Columns(classes)
    found = {columns.find(label): column for column, label in enumerate(labels)}
    found.pop(None, None)
    spare = (column for column in range(len(classes)) if column not in found.values())
    return answers[:, [found[place] if place in found else next(spare) for place in range(len(classes))]]


def _names(exhibits: Exhibits) -> list[str]:
    """A name for each image that no other shares, and that a spreadsheet takes for text. Or else none at all."""
    shortest = Counter(short for _, name in exhibits.names for short in {name, Path(name).name, Path(name).stem})
    names = [
        name if shortest[name] == 1 and name[0].isalnum() else f"{root.name}/{name}" for root, name in exhibits.names
    ]
    return names if len(set(names)) == len(names) and all(name[0].isalnum() for name in names) else []


def _with_flags(message: str) -> str:
    message = re.sub(_KEYS, lambda found: f"--{found[1].replace('_', '-')}{' ' * found[0].endswith('=')}", message)
    message = message.replace("attack.budget, honest.size or dataset.test_limit", "the number of --images")
    return message.replace("victim.url", "the URL")
