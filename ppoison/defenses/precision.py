"""Keeps a GPU from computing float32 in TF32, whose ten bits make an answer depend on the size of its batch."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_LOCK, _UNDO = threading.Lock(), ExitStack()
_inside = 0


@contextmanager
def full_float32() -> Iterator[None]:
    """The switches belong to the whole process, so the last thread to leave puts them back as they were."""
    global _inside
    with _LOCK:
        if not _inside:
            _switch_off()
        _inside += 1
    try:
        yield
    finally:
        with _LOCK:
            _inside -= 1
            if not _inside:
                _UNDO.close()


def _switch_off() -> None:
    """Torch has an old and a new set of switches, and reading an old one raises while the two disagree."""
    backends: Any = torch.backends
    kernels = (backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul)
    for each in (*kernels, backends.mkldnn.matmul):
        _UNDO.callback(setattr, each, "fp32_precision", each.fp32_precision)
    with suppress(RuntimeError):
        if backends.cudnn.allow_tf32:
            _UNDO.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False
    with suppress(RuntimeError):
        if (matmul := torch.get_float32_matmul_precision()) != "highest":
            _UNDO.callback(torch.set_float32_matmul_precision, matmul)
            torch.set_float32_matmul_precision("highest")
    for kernel in kernels:
        if kernel.fp32_precision == "tf32":
            kernel.fp32_precision = "ieee"
