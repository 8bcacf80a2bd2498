"""Weights that a user brings, read without running any code from the file."""

import re
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from ppoison.errors import UserError, some
from ppoison.runtime.console import say_once

State = dict[str, Tensor]

_CONTAINERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network", "weights", "params")
_MAPPINGS = re.compile(r"(dict|CfgNode|Munch|Box)$", re.IGNORECASE)
_WRAPPERS = ("module", "_orig_mod")  # what DataParallel and torch.compile add to names


def existing(option: str, path: object) -> Path:
    if not (file := Path(str(path)).expanduser()).is_file():
        raise UserError(f"{option} {file} is not a file. Correct the path.")
    return file


def read(path: Path) -> State:
    """The tensors of a state dict, a Lightning checkpoint, a safetensors file or a cache entry."""
    remedy = "Save it with torch.save(model.state_dict(), path), or as safetensors."
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        content = load_file(path) if is_safetensors else _load_inertly(path)
    except Exception as error:  # the unpickler fails in many ways
        raise UserError(
            f"{path} is damaged, or cannot be read without running code from it ({type(error).__name__}). {remedy}"
        ) from error
    while isinstance(content, Mapping) and (
        inner := [content[key] for key in _CONTAINERS if isinstance(content.get(key), Mapping)]
    ):
        content = inner[0]
    items = content.items() if isinstance(content, Mapping) else ()
    if not (state := {str(name): each for name, each in items if isinstance(each, Tensor)}):
        found = f"its keys are {some(content, 10)}" if items else "a whole pickled model would run code"
        raise UserError(f"{path} holds no state dict: {found}. {remedy}")
    return state


def from_torchvision(arch: str) -> State:
    from torchvision import models

    try:
        return dict(models.get_model(arch, weights="DEFAULT").state_dict())
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"pretrained weights for {arch} cannot be fetched ({error}). Put "
            f"{models.get_model_weights(arch).DEFAULT.url} in {torch.hub.get_dir()}/checkpoints, "
            "or set pretrained to a file or to false."
        ) from error


def load_whole(body: nn.Module, state: State, origin: object) -> None:
    """Load every tensor of `body`."""
    _load(body, _align(body, state, origin), set(), origin)


def load_without_head(body: nn.Module, state: State, origin: object, head: str) -> None:
    """Load all but the layer named `head`, and but the side heads that Inception networks train with."""
    state = _align(body, state, origin)
    names = [*body.state_dict(), *state]
    new = {name for name in names if name.rpartition(".")[0] == head or name.lower().startswith("aux")}
    _load(body, state, new, origin)


class _Inert(list[Any]):
    """Stands in for every class and function that a file names, such as its hyperparameters' types."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _InertMapping:
    """The same for kinds of dict. PyTorch fills only the standard ones."""

    def __new__(cls, *args: Any) -> Any:
        return OrderedDict()


def _load_inertly(path: Path) -> Any:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"  # the format before PyTorch 1.6 is not
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path) if is_zip else []
    stand_ins: list[Any] = [(_InertMapping if _MAPPINGS.search(name) else _Inert, name) for name in names]
    with torch.serialization.safe_globals(stand_ins):
        return torch.load(path, map_location="cpu", weights_only=True)


def _unwrapped(name: str) -> str:
    return ".".join(word for word in name.split(".") if word not in _WRAPPERS)


def _align(body: nn.Module, state: State, origin: object) -> State:
    """Rename the tensors as `body` does, dropping the prefix (such as "model.") under which most fit."""
    own = {_unwrapped(name): name for name in body.state_dict()}
    state = {_unwrapped(name): each for name, each in state.items()}
    prefixes = dict.fromkeys(name[: end + 1] for name in state for end in (-1, *_dots(name)))
    fits = {prefix: sum(prefix + name in state for name in own) for prefix in prefixes}
    prefix, *rivals = (prefix for prefix, count in fits.items() if count == max(fits.values()))
    if prefix and rivals and fits[prefix] == len(own):
        raise UserError(f"{origin} holds the network more than once, under {some([prefix, *rivals])}. Save just one.")
    if others := [name for name in state if not name.startswith(prefix)]:
        say_once(f"{origin}: using the tensors under {prefix!r}, and not {some(others)}.")
    inside = {name.removeprefix(prefix): each for name, each in state.items() if name.startswith(prefix)}
    return {own.get(name, name): each for name, each in inside.items()}


def _dots(name: str) -> list[int]:
    return [position for position, letter in enumerate(name) if letter == "."]


def _load(body: nn.Module, state: State, skipped: set[str], origin: object) -> None:
    own = body.state_dict()
    state = {name: each for name, each in state.items() if name not in skipped}
    problems = {
        "missing": [n for n in own if n not in state and n not in skipped and not n.endswith("num_batches_tracked")],
        "unexpected": [name for name in state if name not in own],
        "wrong shape": [
            f"{name} is {list(each.shape)}, not {list(own[name].shape)}"
            for name, each in state.items()
            if name in own and each.shape != own[name].shape
        ],
    }
    if found := "; ".join(f"{kind}: {some(names)}" for kind, names in problems.items() if names):
        raise UserError(f"{origin} does not fit the network ({found}). Check arch, arch_args and the classes.")
    if broken := [name for name, each in state.items() if each.isnan().any()]:
        raise UserError(f"{origin} has NaN in {some(broken)}. Take a checkpoint from before its training diverged.")
    body.load_state_dict(state, strict=False)
