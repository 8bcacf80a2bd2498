"""The stored form of tensors and plain values: versioned, checksummed, and loaded without running code."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ppoison.runtime.console import say
from ppoison.store.files import FORMAT_VERSION, atomic, check_version

Entry = dict[str, Any]


def save(path: Path, entry: Mapping[str, Any], *, version: int = FORMAT_VERSION, private: bool = False) -> None:
    """Write `entry` atomically, as an ordinary `torch.save` file."""
    with atomic(path, private=private) as file:
        torch.save({**entry, "format_version": version}, file)


def load(path: Path, *, quiet: bool = False, mapped: bool = True, newest: int = FORMAT_VERSION) -> Entry | None:
    """Read an entry. None if it is absent, or damaged, which is reported.

    If `mapped`, its tensors stay on disk, and writing over the file in place would kill this process.
    """
    try:
        source = path if mapped else io.BytesIO(path.read_bytes())
        with zipfile.ZipFile(source) as archive:
            if damaged := archive.testzip():  # torch.load itself ignores the checksums
                raise ValueError(f"wrong checksum for {damaged}")
        if isinstance(source, io.BytesIO):
            source.seek(0)
        entry = torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
        int(entry["format_version"])
    except FileNotFoundError:
        return None
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # damage can surface as nearly any error of the two readers
        if not quiet:
            say(f"{path} is corrupt ({str(error).partition(chr(10))[0][:80]}), and will be rebuilt.")
        return None
    check_version(path, entry, newest)
    return entry
