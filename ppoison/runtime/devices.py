"""What this machine's devices can do, and how its jobs each claim a GPU of their own."""

import hashlib
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock, Timeout


@cache
def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Where torch only emulates it, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    cpu = Path("/proc/cpuinfo")
    return device.type == "cpu" and cpu.exists() and bool({"avx512_bf16", "amx_bf16"} & set(cpu.read_text().split()))


def visible_gpus() -> list[str]:
    """A name for each GPU that this process sees, which is the same under any CUDA_VISIBLE_DEVICES."""
    count, visible = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in visible.split(",")][:count] if visible else [str(i) for i in range(count)]


def default_workers() -> int:
    """One job for each GPU; without one, a job for each core, up to eight."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return len(visible_gpus()) or min(8, cores)


@contextmanager
def claim(names: Sequence[str], folder: Path | None = None) -> Iterator[int]:
    """Wait for a device that no other job holds, and give its position. A dead job's claim lapses."""
    user = os.getuid() if hasattr(os, "getuid") else ""  # a container's user may have no name
    folder = folder or Path(tempfile.gettempdir()) / f"ppoison-devices-{user}"
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        for index, name in enumerate(names):
            lock = FileLock(folder / f"{hashlib.sha256(name.encode()).hexdigest()[:20]}.lock")
            try:
                lock.acquire(blocking=False)
            except Timeout:
                continue
            try:
                yield index
            finally:
                lock.release()
            return
        time.sleep(0.2)
