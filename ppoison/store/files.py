"""Files that are whole or absent, and locks that a dead process gives up."""

import csv
import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from ppoison.errors import UserError
from ppoison.runtime.console import say

# docs/formats.md says what a change of either needs.
FORMAT_VERSION = 1  # of every stored file but a result; it is part of each cache key
RESULT_VERSION = 2


@contextmanager
def atomic(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Open a file that takes the name `path` only once it is completely on disk. Only its owner reads a private one."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch(0o600 if private else 0o666)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save wraps it
        if not isinstance(cause, OSError):
            raise
        raise cannot_write(path, cause) from error
    finally:
        if partial.exists():
            partial.unlink()


def cannot_write(path: Path, error: OSError) -> UserError:
    """The error for a full or read-only disk."""
    return UserError(
        f"Cannot write {path}: {error.strerror or error}. Free some space, or point paths.cache, "
        "paths.outputs or paths.data at a writable folder, then run the same command again."
    )


def is_writable(folder: Path) -> bool:
    """Whether files can be made there. The folder need not exist yet."""
    return os.access(next(path for path in (folder, *folder.absolute().parents) if path.exists()), os.W_OK)


def mark_used(path: Path) -> None:
    """Set a cached file's time to now, for `ppoison cache prune --older-than`. A read-only one keeps its time."""
    with suppress(OSError):
        os.utime(path)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a versioned JSON object."""
    with atomic(path) as file:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, default=str)
        file.write(text.encode() + b"\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows whose text stays text: a spreadsheet would run a cell that starts like a formula."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    csv.writer(text).writerow(map(cell, columns))
    csv.writer(text).writerows([cell(row.get(column)) for column in columns] for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def check_version(path: Path, content: Mapping[str, Any], newest: int = FORMAT_VERSION) -> None:
    """Refuse a file from a later ppoison, which is not damaged and must not be overwritten."""
    if content["format_version"] > newest:
        raise UserError(f"{path} has format version {content['format_version']}: upgrade ppoison to read it.")


@contextmanager
def locked(path: Path, what: str | None) -> Iterator[None]:
    """Hold the lock file `path`. The operating system releases it if this process dies.

    A long wait is announced, with `what` the other job is working on, unless that is None.
    """
    lock = FileLock(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=2)
    except Timeout:
        if what:
            say(f"Waiting for another job, which is working on {what}.")
        lock.acquire(poll_interval=0.25)
    except OSError as error:
        raise cannot_write(path, error) from error
    try:
        yield
    finally:
        lock.release()
