"""The secret of a defense, and the numbers that follow from it."""

import hashlib
import math
import secrets
from typing import Self

import torch
from torch import Tensor

from ppoison.errors import UserError

_BYTES = 32


class Secret:
    """256 bits that no message or repr shows. What it draws is the same on every device, and in every release.

    It draws by SHAKE-256, because torch's CPU generator keeps only 32 bits of a seed, which a thief could search.
    """

    def __init__(self, content: bytes | Tensor) -> None:
        self._content = bytes(content.tolist()) if isinstance(content, Tensor) else content
        if not isinstance(self._content, bytes) or len(self._content) != _BYTES:
            raise UserError(f"A secret is {_BYTES} bytes. Secret.fresh() makes one.")

    @classmethod
    def fresh(cls) -> Self:
        """One from the operating system."""
        return cls(secrets.token_bytes(_BYTES))

    @classmethod
    def derived(cls, *values: int | str) -> Self:
        """One for an experiment. Whoever knows the values has it too."""
        return cls(hashlib.sha256(" ".join(map(str, values)).encode()).digest())

    @property
    def digest(self) -> str:
        """A name for it that may be published."""
        return hashlib.sha256(b"ppoison secret" + self._content).hexdigest()

    def reveal(self) -> Tensor:
        """Its bytes, for a file that must hold them."""
        return torch.tensor(list(self._content), dtype=torch.uint8)

    def uniform(self, purpose: str | bytes, *shape: int) -> Tensor:
        """Numbers strictly between 0 and 1, in float64 on the CPU. Each purpose has its own."""
        label, count = purpose.encode() if isinstance(purpose, str) else purpose, math.prod(shape)
        stream = bytearray(hashlib.shake_256(self._content + label).digest(8 * max(1, count)))
        bits = torch.frombuffer(stream, dtype=torch.int64)[:count] & (2**52 - 1)
        return ((bits.double() + 0.5) / 2**52).view(shape)

    def normal(self, purpose: str | bytes, *shape: int) -> Tensor:
        """Standard normal numbers, likewise."""
        return torch.special.ndtri(self.uniform(purpose, *shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and secrets.compare_digest(self._content, other._content)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return "Secret(hidden)"


def image_digests(x: Tensor) -> list[bytes]:
    """A digest of each image's grey levels, which is the same on any device and in any batch."""
    if not x.numel():
        return [hashlib.sha256().digest()] * len(x)
    # A GPU rounds the whole batch itself. On a CPU, a few images at a time stay in its cache, and need no fresh pages.
    count = min(len(x), max(1, 2**17 // x[0].numel())) if x.is_cpu else len(x)
    content, size, digests = bytearray(2 * count * x[0].numel()), 2 * x[0].numel(), []
    levels, view = torch.frombuffer(content, dtype=torch.int16).view(count, *x.shape[1:]), memoryview(content)
    for piece in x.detach().split(count):
        rounded = piece.float().mul(255).round_().nan_to_num_()
        levels[: len(piece)] = rounded if x.is_cpu else rounded.to(torch.int16).cpu()
        digests += [hashlib.sha256(view[row * size : (row + 1) * size]).digest() for row in range(len(piece))]
    return digests


def bytes_of(tensor: Tensor) -> bytearray:
    """A tensor's content, without numpy."""
    if content := bytearray(tensor.numel() * tensor.element_size()):
        torch.frombuffer(content, dtype=tensor.dtype).view(tensor.shape).copy_(tensor.detach())
    return content
