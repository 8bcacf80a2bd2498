"""The stored form of tensors and plain values: versioned, checksummed, and loaded without running code."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ppoison.runtime.console import say
from ppoison.store.files import FORMAT_VERSION, atomic, check_version

Entry = dict[str, Any]


def save(path: Path, entry: Mapping[str, Any]) -> None:
    """Write `entry` atomically, as an ordinary `torch.save` file."""
    with atomic(path) as file:
        torch.save({**entry, "format_version": FORMAT_VERSION}, file)


def load(path: Path, *, quiet: bool = False) -> Entry | None:
    """Read an entry, its tensors mapped from disk. None if it is absent, or damaged, which is reported."""
    try:
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():  # torch.load itself ignores the checksums
                raise ValueError(f"wrong checksum for {damaged}")
        entry = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        int(entry["format_version"])
    except FileNotFoundError:
        return None
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # damage can surface as nearly any error of the two readers
        if not quiet:
            say(f"{path} is corrupt ({str(error).partition(chr(10))[0][:80]}), and will be rebuilt.")
        return None
    check_version(path, entry)
    return entry
