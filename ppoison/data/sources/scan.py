"""An index of the images under a folder, kept in the cache.

Each file is decoded once, which checks it and gives a digest of its pixels. A later launch only
compares sizes and times, and the other jobs of that launch do not touch the folder at all.
"""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ppoison.data.sources.base import Environment
from ppoison.data.sources.decode import SUFFIXES, UNREADABLE_SUFFIXES, decode, pixel_digest
from ppoison.errors import UserError
from ppoison.runtime.console import progress
from ppoison.store import storage
from ppoison.store.files import locked
from ppoison.store.hashing import digest

_CLUTTER = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})
_CHUNK = 1024
_LAUNCHES = 64


@dataclass(frozen=True)
class Index:
    """Paths are relative to `root`, with forward slashes."""

    root: Path
    digests: dict[str, str]
    folders: list[str]


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name in _CLUTTER


def scan(root: Path, env: Environment) -> Index:
    """Every image under `root`, following links. Raises if one cannot be read."""
    root = root.resolve()
    path = env.cache / "index" / f"{digest(str(root), env.max_pixels)}.pt"
    with locked(path.with_suffix(".lock"), f"the index of {root}"):
        entry = storage.load(path) or {}
        names, stamps, hashes, folders = (_unpack(entry.get(key)) for key in ("names", "stamps", "digests", "folders"))
        digests = dict(zip(names, hashes, strict=True))
        launches = entry.get("launches", [])[-_LAUNCHES:]  # several sweeps may be running at once
        if env.launch in launches:
            return Index(root, digests, folders)
        found = dict(_walk(root, "", frozenset({root})))
        digests = {name: digests[name] for name, stamp in zip(names, stamps, strict=True) if found.get(name) == stamp}
        folders = [name for name, stamp in found.items() if stamp is None]
        problems, finished = [], False
        try:
            changed = [name for name, stamp in found.items() if stamp and name not in digests]
            for name, result in _read(root, changed, env):
                if isinstance(result, UserError):
                    problems.append(str(result))
                else:
                    digests[name] = result
            finished = not problems
        finally:  # hours of decoding survive a bad file, or Ctrl-C
            columns = {
                "names": digests,
                "stamps": (found[name] or "" for name in digests),
                "folders": folders,
            }
            packed = {key: _pack(texts) for key, texts in (columns | {"digests": digests.values()}).items()}
            storage.save(path, {**packed, "launches": [*launches, env.launch or ""] if finished else []})
        if problems:
            more = [f"{len(problems) - 5} more files are like these."] * (len(problems) > 5)
            raise UserError("\n".join(problems[:5] + more))
        return Index(root, digests, folders)


def _walk(folder: Path, prefix: str, ancestors: frozenset[Path]) -> Iterator[tuple[str, str | None]]:
    """Each image with a stamp that changes when it does, and each folder with None."""
    try:
        with os.scandir(folder) as listing:
            entries = sorted((entry for entry in listing if not is_clutter(entry.name)), key=lambda e: e.name)
        for entry in entries:
            suffix = os.path.splitext(entry.name)[1].lower()
            if entry.is_dir():
                if (real := Path(entry.path).resolve()) not in ancestors:  # else a link that loops
                    yield prefix + entry.name, None
                    yield from _walk(Path(entry.path), f"{prefix}{entry.name}/", ancestors | {real})
            elif suffix in UNREADABLE_SUFFIXES:
                raise UserError(f"{entry.path} is in a format that is not read. Convert it to PNG or JPEG.")
            elif suffix in SUFFIXES:
                status = entry.stat()
                yield prefix + entry.name, f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
            elif entry.is_symlink() and not suffix:
                entry.stat()  # a broken link may have been a whole class
    except OSError as error:
        raise UserError(
            f"Cannot read {error.filename}: {error.strerror}. If it is a broken link, mend it or remove it."
        ) from error


def _read(root: Path, names: list[str], env: Environment) -> Iterator[tuple[str, str | UserError]]:
    def read(name: str) -> str | UserError:
        try:
            return pixel_digest(decode(root / name, env.max_pixels))
        except UserError as error:
            return error

    threads = env.workers or torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool, progress(f"checking {root.name}", len(names), "file") as bar:
        for start in range(0, len(names), _CHUNK):
            chunk = names[start : start + _CHUNK]
            yield from zip(chunk, pool.map(read, chunk), strict=True)
            bar.update(len(chunk))


def _pack(texts: Iterable[str]) -> Tensor:
    """Strings as one tensor: a million of them would take seconds to unpickle."""
    return torch.from_numpy(np.frombuffer(os.fsencode("\0".join(texts)), np.uint8).copy())


def _unpack(packed: Tensor | None) -> list[str]:
    return os.fsdecode(packed.numpy().tobytes()).split("\0") if packed is not None and len(packed) else []
