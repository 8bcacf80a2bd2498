"""Lets a network that resizes tensors train on a GPU under `trainer.deterministic`."""

from typing import Any

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

_ARGUMENTS = ("input", "size", "scale_factor", "mode", "align_corners", "recompute_scale_factor", "antialias")


class ResizeOnCPU(TorchFunctionMode):
    """Within the block, a resizing whose gradient CUDA cannot repeat exactly is done on the CPU.

    Those are the bicubic and the antialiased ones, with which a vision transformer fits its position embeddings to
    the image. Where no gradient is needed, the GPU does them as usual.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.interpolate and torch.is_grad_enabled():
            call = dict(zip(_ARGUMENTS, args, strict=False)) | (kwargs or {})
            x = call.pop("input")
            if x.is_cuda and x.requires_grad and (call.get("mode") == "bicubic" or call.get("antialias")):
                wide = torch.promote_types(x.dtype, torch.float32)  # a CPU has no antialiasing in 16 bits
                return func(x.to("cpu", wide), **call).to(x.device, x.dtype)
        return func(*args, **(kwargs or {}))
