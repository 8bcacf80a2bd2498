"""Refuses what cannot fit in memory, by name, before the allocator or the kernel does."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from ppoison.errors import UserError, last_line

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def limit() -> float:
    """The most bytes that this process may use: the machine's memory, or the limit of its cgroup or its shell."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    for path in _cgroup_limits():
        with suppress(OSError, ValueError):  # there is none, or it says "max"
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits() -> Iterator[Path]:
    """The limit's file in this process's cgroup and in each above it. SLURM sets it on the job's, above the task's."""
    own: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):  # versions 2 and 1
        inner = Path(own.get(controller, "").lstrip("/"))
        for group in (inner, *inner.parents):
            yield _CGROUP / controller / group / name


def require_memory(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > limit():
        raise UserError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are {limit() / 1e9:,.1f}. {remedy}"
        )


@contextmanager
def naming_the_remedy(doing: str, remedy: str) -> Iterator[None]:
    """Turn a failed allocation, on any device, into a message."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        words = ("out of memory", "can't allocate memory", "not enough memory", "size calculation overflowed")
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and not any(w in str(error) for w in words):
            raise
        raise UserError(f"Memory ran out while {doing}. {remedy} ({last_line(error)[:160]})") from error
