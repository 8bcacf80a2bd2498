"""Backbones: public pretrained networks without their heads, from timm or transformers."""

import inspect
import logging
import warnings
from dataclasses import dataclass
from importlib import util
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ppoison.data.images import Shape
from ppoison.errors import UserError, last_line, require, some
from ppoison.models.loading import hub
from ppoison.runtime.devices import has_bfloat16
from ppoison.store.code import version
from ppoison.store.hashing import digest

__all__ = ["Backbone", "BackboneSpec"]

_LEAST_SIDE = 128  # smaller images are enlarged to this: networks that learnt at 224 see little below it
_IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}


@dataclass(frozen=True)
class BackboneSpec:
    """A backbone for images of `shape`. Making one reads no weights and imports neither library."""

    name: str
    place: hub.Located
    shape: Shape

    @classmethod
    def find(cls, name: str, shape: Shape, download: bool = True) -> "BackboneSpec":
        """From a hub name, or a folder as timm's `save_for_hf` or transformers' `save_pretrained` writes it."""
        spec = cls(name, hub.located(name, download), shape)
        if not util.find_spec(spec.library):
            require(spec.library, "backbones", f"The backbone {name}")
        return spec

    @property
    def library(self) -> str:
        config = self.place.stated()
        if "architecture" not in config and "model_type" not in config:
            raise UserError(f"The config.json of {self.name} is neither timm's nor transformers'. Choose another.")
        return "timm" if "architecture" in config else "transformers"

    @property
    def key(self) -> str:
        return digest(self.place.revision, self.shape, version(Backbone))


class Backbone(nn.Module):
    """Pixels in [0, 1] -> features of length one (B×D, float32). The weights are read when they are first needed.

    It sees the whole image, at its own size between 128 pixels and the size that the backbone learnt at, with the
    filter, mean and std that the folder states. A transformer gives its class token beside its patches' mean.

    Args:
        narrow: Hold the weights in bfloat16, on hardware that has it.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, spec: BackboneSpec, *, narrow: bool = False) -> None:
        super().__init__()
        self.spec, self.narrow, self.from_timm = spec, narrow, spec.library == "timm"
        self.body: Any = None
        self.channels_last = False
        stated = _timm_input(spec.place) if self.from_timm else _transformers_input(spec.place)
        self.filter, self.side, self.fixed = stated["filter"], stated["side"], stated["fixed"]
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(stated[name]).float().view(1, -1, 1, 1), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return torch.bfloat16 if self.narrow and has_bfloat16(self.mean.device) else torch.float32

    @property
    def key(self) -> str:
        """A digest of all that determines its features, on the device where it now is."""
        return digest(self.spec.key, str(self.dtype))

    def loaded(self) -> "Backbone":
        if self.body is None:
            self.body = _body(self.spec).to(self.mean.device, self.dtype).train(self.training)
            self.use_channels_last(self.mean.device.type != "mps")
            self.size = self._size()
        return self

    def use_channels_last(self, on: bool) -> None:
        self.channels_last = on
        self.body.to(memory_format=torch.channels_last if on else torch.contiguous_format)

    def forward(self, x: Tensor) -> Tensor:
        return F.normalize(self.pooled(x).float())

    def pooled(self, x: Tensor) -> Tensor:
        """The features in their own scale."""
        body = self.loaded().body
        if tuple(x.shape[2:]) != self.size:
            x = F.interpolate(x, self.size, mode=self.filter, antialias=x.shape[2] > 1.5 * self.size[0])
        x = x.mean(1, keepdim=True) if self.mean.shape[1] == 1 else x
        x = ((x - self.mean) / self.std).to(next(body.parameters()).dtype)
        x = x.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)
        if self.from_timm:
            hidden, prefix = body.forward_features(x), getattr(body, "num_prefix_tokens", 0)
            if hidden.ndim != 3 or not prefix:
                return body.forward_head(hidden, pre_logits=True)
        else:
            options = {"interpolate_pos_encoding": True} if _stretches_positions(body) else {}
            hidden, prefix = body(x, **options).last_hidden_state, 1 + getattr(body.config, "num_register_tokens", 0)
            if hidden.ndim == 4:
                return hidden.mean((2, 3))
        return torch.cat([hidden[:, 0], hidden[:, prefix:].mean(1)], 1)

    def _size(self) -> tuple[int, int]:
        if self.fixed:
            return self.side, self.side
        _, height, width = self.spec.shape
        scale = min(self.side, max(_LEAST_SIDE, min(height, width))) / min(height, width)
        patch = getattr(getattr(self.body, "config", None), "patch_size", 1)
        patch = patch if isinstance(patch, int) else 1
        rows, columns = (max(1, round(side * scale) // patch) * patch for side in (height, width))
        return rows, columns


def _timm_input(place: hub.Located) -> dict[str, Any]:
    config = place.stated()
    stated = _IMAGENET | config.get("pretrained_cfg", config)
    shared = {"side": stated.get("input_size", [224])[-1], "fixed": stated.get("fixed_input_size", False)}
    return stated | shared | {"filter": "bilinear" if stated.get("interpolation") == "bilinear" else "bicubic"}


def _transformers_input(place: hub.Located) -> dict[str, Any]:
    config, stated = place.stated(), place.stated("preprocessor_config.json")
    stated = place.stated("processor_config.json").get("image_processor", stated)
    size = (stated.get("do_center_crop") and stated.get("crop_size")) or stated.get("size")
    size = size or config.get("image_size", 224)
    scale = 255 * stated.get("rescale_factor", 1 / 255) if stated.get("do_rescale", True) else 255
    usual = _IMAGENET if stated.get("do_normalize", True) else {"mean": [0.0] * 3, "std": [1.0] * 3}
    given = {name: stated.get(f"image_{name}", usual[name]) if usual is _IMAGENET else usual[name] for name in usual}
    return {
        **{name: (torch.tensor(values).flatten() / scale).tolist() for name, values in given.items()},
        "side": min(size.values()) if isinstance(size, dict) else size,
        "fixed": False,
        "filter": "bilinear" if stated.get("resample") == 2 else "bicubic",
    }


def _stretches_positions(body: Any) -> bool:
    """Whether it must be told to take another size than it learnt at."""
    return "interpolate_pos_encoding" in inspect.signature(body.forward).parameters


def _body(spec: BackboneSpec) -> Any:
    library, folder = require(spec.library, "backbones", f"The backbone {spec.name}"), spec.place.folder
    try:
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            if spec.library == "timm":
                body = library.create_model(f"local-dir:{folder}", pretrained=True)
                body.reset_classifier(0)
                return body
            library.logging.set_verbosity(logging.ERROR)
            library.logging.disable_progress_bar()
            safe = {"local_files_only": True, "use_safetensors": True, "trust_remote_code": False}
            body, loading = library.AutoModel.from_pretrained(folder, output_loading_info=True, **safe)
    except Exception as error:  # each library fails in ways of its own
        raise UserError(
            f"The backbone {spec.name} cannot be loaded ({last_line(error)}). It may be cut short, or need code of "
            "its own, which is never run. Fetch it again, or choose another."
        ) from error
    if missing := sorted(name for name in loading["missing_keys"] if "pooler" not in name and "mask_token" not in name):
        raise UserError(f"The backbone {spec.name} lacks the weights {some(missing, 2)}. Choose another.")
    body = getattr(body, "vision_model", body)
    if body.main_input_name != "pixel_values":
        raise UserError(f"The backbone {spec.name} does not take images. Choose another.")
    return body
