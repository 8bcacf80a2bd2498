"""Loads an exported file for the server."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ppoison.defenses import AccountDefense
from ppoison.defenses.precision import full_float32
from ppoison.deploy import bundle, graphs
from ppoison.deploy.description import Description
from ppoison.errors import UserError
from ppoison.runtime.console import say
from ppoison.store.hashing import file_digest, generator

_STEADY = 1e-4


@dataclass(frozen=True)
class ServedModel:
    """A model as the server sees it.

    Attributes:
        answer: Maps float32 images, and an account for each, to their answers on the CPU.
        version: A digest of the file, by which a client can tell that the model has changed.
        defense: None for a graph, which has no state.
        shares_batches: False if an image's answer depends on the others in its batch, as under dynamic quantization.
    """

    answer: Callable[[Tensor, Sequence[str]], Tensor]
    description: Description
    version: str
    defense: nn.Module | None = None
    shares_batches: bool = True


def load(path: Path, device: torch.device, *, trust: bool = False, watch_only: bool = False) -> ServedModel:
    """A .pt, .pt2 or .onnx export. It is tried once, in a way that no account remembers."""
    if not path.is_file():
        raise UserError(f"{path} is not a file. Write one with python -m ppoison.export JOB_FOLDER --out defended.pt")
    version, defense = file_digest(path)[:16], None
    if path.suffix in (".pt2", ".onnx"):
        description, victim = graphs.description_of(path), _graph(path, device, trust)
        run: Callable[[Tensor, Sequence[str]], Tensor] = lambda x, accounts: victim(x)  # noqa: E731
    else:
        try:
            model = bundle.load(path, trust=trust).to(device)
        except UserError as error:
            raise UserError(str(error).replace("pass trust=True", "add --trust")) from error
        run, victim, defense = model, model.victim, model.defense
        description = model.description or _guessed(path)
    if watch_only:
        if not isinstance(defense, AccountDefense):
            raise UserError(f"The defense in {path} watches no accounts. Drop --watch-only.")
        defense.watch_only = True

    @torch.no_grad()
    @full_float32()
    def answer(x: Tensor, accounts: Sequence[str]) -> Tensor:
        return run(x.to(device), accounts).float().cpu()

    return ServedModel(answer, description, version, defense, _is_steady(victim, description, device))


def _graph(path: Path, device: torch.device, trust: bool) -> Callable[[Tensor], Tensor]:
    if path.suffix == ".onnx":
        return graphs.read_onnx(path)
    if not trust:
        raise UserError(f"{path} is in a format that can run code. If you trust whoever made it, add --trust.")
    graph = graphs.read_pt2(path)
    return graph.to(device) if isinstance(graph, nn.Module) else graph


def _guessed(path: Path) -> Description:
    say(
        f"Warning: {path} is from an earlier release, and does not describe itself. So its classes are numbered, and "
        "/predict resizes with crop=1 and filter=bilinear, which its job may not have done. Export the job again."
    )
    entry = bundle.read(path)
    spec, name = entry["victim"]["spec"], entry["defense"]["class"].rpartition(":")[2]
    channels, *size = spec["shape"]
    return Description([str(number) for number in range(spec["classes"])], channels, size, defense=name)


@torch.no_grad()
@full_float32()
def _is_steady(victim: Callable[[Tensor], Tensor], description: Description, device: torch.device) -> bool:
    x = torch.rand(2, *description.shape, generator=generator("steady")).to(device)
    x[0] /= 4  # so that its neighbour changes the batch's range
    return bool((victim(x)[:1].softmax(1) - victim(x[:1]).softmax(1)).abs().max() < _STEADY)
