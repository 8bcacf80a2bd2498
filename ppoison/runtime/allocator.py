"""Stops glibc from handing a step's activations back to the kernel, only to fault them in again."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory(largest_mb: int = 32) -> None:
    """Keep up to 256 MB of freed blocks below a size. It affects the whole process, so only the commands call it."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, largest_mb * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
