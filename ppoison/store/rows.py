"""A row of floats for each of many 16-byte keys, in a file that any number of jobs read and add to."""

import os
import shutil
import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from ppoison.errors import UserError
from ppoison.store.files import cannot_write, check_version, locked, mark_used

_VERSION = 1
_HEADER = struct.Struct("<8sII")  # a mark, the format's version, and the floats in a row
_MARK = b"ppoison\n"
_KEY, _CHECKSUM = 16, 4
_BLOCK = 2**23  # bytes read at a time


def record_size(width: int) -> int:
    """The bytes that a row takes on disk."""
    return _KEY + 4 * width + _CHECKSUM


def free_disk(folder: Path) -> int:
    """In bytes. The folder need not exist yet."""
    return shutil.disk_usage(next(each for each in (folder, *folder.absolute().parents) if each.exists())).free


def require_disk(folder: Path, size: float, what: str) -> None:
    """`size` is in bytes."""
    if size > (free := free_disk(folder)):
        raise UserError(
            f"{what} would need {size / 1e9:,.2f} GB of disk in {folder}, and {free / 1e9:,.2f} are free. Free some "
            "space, point paths.cache at a larger disk, or lower attack.budget."
        )


def _is_whole(record: memoryview) -> bool:
    return zlib.crc32(record[:-_CHECKSUM]).to_bytes(_CHECKSUM) == bytes(record[-_CHECKSUM:])


class Rows:
    """After the header, each record is a key, a row of float32, and a CRC-32 of the two. A damaged one is absent."""

    def __init__(self, path: Path) -> None:
        self.path, self._width, self._known = path, 0, 0
        self._last = b""  # the record at which the last look ended
        self._places: dict[bytes, int] = {}

    def __len__(self) -> int:
        if self.path.exists():
            self._index()
        return len(self._places)

    def lacking(self, keys: set[bytes]) -> set[bytes]:
        """Those of the keys that have no row. No row is read for this."""
        if not self.path.exists():
            return set(keys)
        self._index()
        return keys - self._places.keys()

    def get(self, keys: Sequence[bytes]) -> list[Tensor | None]:
        try:
            rows = self._read(keys)
            if any(row is None and key in self._places for key, row in zip(keys, rows, strict=True)):
                self._places, self._known = {}, 0  # the file was pruned and begun again, or damaged
                rows = self._read(keys)
        except FileNotFoundError:
            self._places, self._known = {}, 0
            return [None] * len(keys)
        mark_used(self.path)
        return rows

    def _read(self, keys: Sequence[bytes]) -> list[Tensor | None]:
        if any(key not in self._places for key in keys):
            self._index()
        size = record_size(self._width)
        rows: list[Tensor | None] = []
        with self.path.open("rb", buffering=0) as file:
            for key in keys:
                file.seek(_HEADER.size + size * self._places.get(key, 0))
                record = bytearray(file.read(size) if key in self._places else b"")
                whole = record[:_KEY] == key and _is_whole(memoryview(record))
                rows.append(torch.frombuffer(record[_KEY:-_CHECKSUM], dtype=torch.float32) if whole else None)
        return rows

    def put(self, keys: Sequence[bytes], rows: Tensor) -> None:
        """`rows` is N×D. A key that is there already keeps its first row."""
        header = _HEADER.pack(_MARK, _VERSION, rows.shape[1])
        records = [key + row.tobytes() for key, row in zip(keys, rows.float().cpu().numpy(), strict=True)]
        with locked(self.path.with_suffix(".lock"), "the same features"):
            try:
                with self.path.open("a+b") as file:
                    file.seek(0)
                    if file.read(_HEADER.size) != header:
                        file.truncate(0)
                        file.write(header)
                    end = file.seek(0, os.SEEK_END)
                    file.truncate(end - (end - _HEADER.size) % record_size(rows.shape[1]))  # a killed writer's
                    file.write(b"".join(record + zlib.crc32(record).to_bytes(4) for record in records))
            except OSError as error:
                raise cannot_write(self.path, error) from error

    def _index(self) -> None:
        """Read the keys that were added since the last look."""
        with self.path.open("rb") as file:
            header = file.read(_HEADER.size)
            if len(header) < _HEADER.size or not header.startswith(_MARK):
                return
            _, version, self._width = _HEADER.unpack(header)
            check_version(self.path, {"format_version": version}, _VERSION)
            size = record_size(self._width)
            file.seek(_HEADER.size + size * max(0, self._known - 1))
            if file.read(size) != self._last:  # the file was pruned, and begun again
                self._places, self._known = {}, 0
            file.seek(_HEADER.size + size * self._known)
            most = max(1, _BLOCK // size)
            while count := len(block := file.read(size * most)) // size:
                records = (memoryview(block)[start * size : (start + 1) * size] for start in range(count))
                for place, record in enumerate(records, self._known):
                    if _is_whole(record):
                        self._places.setdefault(bytes(record[:_KEY]), place)
                self._known, self._last = self._known + count, block[(count - 1) * size : count * size]
                if count < most:
                    return


rows_in = lru_cache(16)(Rows)  # so that a process reads a file's keys once
