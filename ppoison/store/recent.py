"""Tensors that the next job of this process may need again, and that are not worth their room on disk."""

from collections.abc import Callable

from torch import Tensor

from ppoison.runtime.memory import limit

# A probe of 50,000 queries has 1.1 GB of factors. With less room, each would push out the one that is needed next.
_MOST_BYTES = max(2**28, min(2**31, limit() / 8))
_held: dict[str, Tensor] = {}  # the most recently used comes last


def recently(key: str, make: Callable[[], Tensor]) -> Tensor:
    """What `make` gives, which the caller must not change."""
    _held[key] = tensor = _held.pop(key) if key in _held else make()
    while sum(value.nbytes for value in _held.values()) > _MOST_BYTES:
        del _held[next(iter(_held))]
    return tensor
