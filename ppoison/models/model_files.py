"""Models that come whole, with no `arch`: ONNX, `torch.export` and TorchScript files, and Hugging Face folders."""

import io
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppoison.data.images import Shape
from ppoison.defenses.outputs import scores
from ppoison.errors import UserError, last_line, require
from ppoison.models import folders
from ppoison.models.network import Network, NetworkSpec
from ppoison.store.hashing import digest, file_digest

_RUN_CODE = {"pt2": "a torch.export file", "script": "a TorchScript file", "pickle": "a whole pickled model"}
_ONNX_TYPES = {"float": torch.float32, "float16": torch.float16, "double": torch.float64, "uint8": torch.uint8}

Dims = list[int | None]


def format_of(path: Path) -> str | None:
    """Told by content: "onnx", "pt2", "script", "pickle" or "hf". None for weights, which need an `arch`."""
    if path.is_dir():
        return "hf"
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            start = file.read(9)
        return "onnx" if start[:1] == b"\x08" and start[8:] != b"{" else None
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.rpartition("/")[2]: name for name in archive.namelist()}
            if {"archive_format", "serialized_exported_program.json"} & names.keys():
                return "pt2"
            if "constants.pkl" in names:
                return "script"
            start = archive.open(names["data.pkl"]).read(200) if "data.pkl" in names else b""
    except (zipfile.BadZipFile, OSError):
        return None
    # A pickled module opens with its class, an empty object, and its first attribute.
    return "pickle" if start[2:3] == b"c" and b")\x81" in start and b"training" in start else None


def runs_code(path: Path) -> bool:
    return format_of(path) in _RUN_CODE


@dataclass(frozen=True)
class ProgramSpec(NetworkSpec):
    """A victim that `file` holds whole. `arch` is then only what the other networks default to."""

    file: Path = Path()
    trust: bool = False

    def blank(self, *seed: object) -> Network:
        if (kind := format_of(self.file)) in _RUN_CODE and not self.trust:
            raise UserError(
                f"checkpoint {self.file} is {_RUN_CODE[kind]}, a format that can run code when it is loaded. If you "
                "trust whoever made it, add victim.trust=true. ONNX files and model.state_dict() need no trust."
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                body = _LOADERS[str(kind)](self.file, self.shape)
        except UserError:
            raise
        except Exception as error:  # each loader fails in ways of its own
            raise UserError(
                f"checkpoint {self.file} cannot be loaded ({type(error).__name__}: {last_line(error)}). It may be cut "
                "short, lack a file or a module that it refers to, or come from another version. Export it again."
            ) from error
        rgb = isinstance(self.mean, list | tuple) and len(self.mean) == 3
        return self.around(body, 3 if rgb or body.channels == 3 else self.shape[0])

    def trained(self, checkpoint: Path) -> tuple[Network, str]:
        return self.blank(), content_digest(checkpoint)

    @property
    def name(self) -> str:
        return f"checkpoint {self.file}"

    @property
    def identity(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("shape", "classes", "mean", "std", "outputs")}
        return {**fields, "code": None, "pretrained": False} | ({"bgr": True} if self.bgr else {})

    @property
    def _is_users(self) -> bool:
        return True

    _class_remedy = "If the test images lack some of its classes, list them all in dataset.classes"


def files_of(path: Path) -> list[Path]:
    """A model's file with those that hold its weights, or all that a folder holds."""
    if path.is_dir():
        return folders.files_of(path)
    beside = (path.with_name(name) for name in (f"{path.name}.data", f"{path.name}_data", f"{path.stem}.data"))
    return [path, *(each for each in beside if path.suffix == ".onnx" and each.is_file())]


def content_digest(path: Path) -> str:
    first, *others = map(file_digest, files_of(path) or [path / "config.json"])
    return digest(first, others) if others else first


class Program(nn.Module):
    """Feeds a model what it takes: its own layout, type and batch size. It stays as it was saved, in eval mode.

    Args:
        dims: The shape of the model's input, with None where any size will do.
        most: The largest batch, where the size is free up to a limit.
    """

    def __init__(self, model: Any, dims: Dims, dtype: torch.dtype, shape: Shape, most: int | None = None) -> None:
        super().__init__()
        self.model, self.dtype, self.batch, self.most = model, dtype, dims[0], dims[0] or most
        self.dims = dims
        self.last = len(dims) == 4 and dims[3] in (1, 3) and dims[1] not in (1, 3)
        self.channels = dims[3 if self.last else 1] if len(dims) == 4 else None
        taken = list(self.laid_out(torch.zeros(1, max(shape[0], self.channels or 0), *shape[1:])).shape)
        if len(taken) != len(dims) or any(
            want not in (None, got) for want, got in zip(dims[1:], taken[1:], strict=True)
        ):
            raise UserError(
                f"checkpoint takes inputs of {[each or 'any' for each in dims]}, and the images have {shape[0]} "
                f"channel(s) of {shape[1]}×{shape[2]}. Set dataset.size and dataset.channels to suit it."
            )

    def laid_out(self, x: Tensor) -> Tensor:
        x = x.permute(0, 2, 3, 1) if self.last else {2: x.flatten(1), 3: x.squeeze(1)}.get(len(self.dims), x)
        return (x if self.dtype.is_floating_point else x.round().clamp(0, 255)).to(self.dtype).contiguous()

    def forward(self, x: Tensor) -> Tensor:
        x = self.laid_out(x)
        if self.most is None:
            return scores(self.model(x), x.shape[0])
        answers = []
        for piece in x.split(self.most):
            full = torch.cat([piece, piece[-1:].expand((self.batch or len(piece)) - len(piece), *piece.shape[1:])])
            answers.append(scores(self.model(full), len(full))[: len(piece)])
        return torch.cat(answers)

    def train(self, mode: bool = True) -> Self:
        self.training = False
        return self


class OnnxModel:
    """Runs on onnxruntime, and gives the first output that holds floats."""

    def __init__(self, path: Path) -> None:
        runtime = require("onnxruntime", "onnx", "An ONNX model")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        usable = torch.cuda.is_available() and "CUDAExecutionProvider" in runtime.get_available_providers()
        cuda = [("CUDAExecutionProvider", {"device_id": torch.cuda.current_device()})] if usable else []
        self.path, self.session = path, runtime.InferenceSession(path, options, [*cuda, "CPUExecutionProvider"])
        inputs = self.session.get_inputs()
        floats = [each for each in self.session.get_outputs() if each.type[7:-1] in ("float", "float16", "double")]
        if len(inputs) != 1 or inputs[0].type[7:-1] not in _ONNX_TYPES or not floats:
            raise UserError(
                f"checkpoint {path} takes {[f'{each.name}: {each.type}' for each in inputs]}, and gives "
                f"{[each.type for each in self.session.get_outputs()]}. Export it with one input, the images, and "
                "with the classes' scores as a tensor."
            )
        self.input, self.output = inputs[0], min(floats, key=lambda each: "logit" not in each.name.lower())

    def __call__(self, x: Tensor) -> Tensor:
        try:
            (output,) = self.session.run([self.output.name], {self.input.name: x.detach().cpu().numpy()})
        except Exception as error:  # onnxruntime's errors share no base
            raise RuntimeError(last_line(error)) from error
        return torch.from_numpy(output).to(x.device)


def _onnx(path: Path, shape: Shape) -> Program:
    model = OnnxModel(path)
    dims = [each if isinstance(each, int) and each > 0 else None for each in model.input.shape]
    return _any_batch(Program(model, dims or [None] * 4, _ONNX_TYPES[model.input.type[7:-1]], shape), shape)


def _exported(path: Path, shape: Shape) -> Program:
    from torch.export.passes import move_to_device_pass

    program = move_to_device_pass(torch.export.load(io.BytesIO(path.read_bytes())), "cpu")
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
    if len(inputs) != 1:
        raise UserError(f"checkpoint {path} takes {len(inputs)} inputs. Export it with one, the images.")
    dims, batch = [each if isinstance(each, int) else None for each in inputs[0].shape], inputs[0].shape[0]
    limits = None if dims[0] else program.range_constraints.get(batch.node.expr)
    most = int(limits.upper) if limits and limits.upper < 2**20 else None
    if limits and limits.lower > 2:
        dims[0] = int(limits.lower)
    return Program(program.module(), dims, inputs[0].dtype, shape, most)


def _module(model: nn.Module, shape: Shape) -> Program:
    """It declares no input, so each layout is tried."""
    dtype = next((each.dtype for each in model.parameters() if each.is_floating_point()), torch.float32)
    layouts: list[Dims] = [[None] * 4, [None, None, None, shape[0]], [None, 3, None, None]]
    programs = [Program(model.eval(), dims, dtype, shape) for dims in layouts]
    return _any_batch(next((each for each in programs if _works(each, shape, 1)), programs[0]), shape)


def _any_batch(program: Program, shape: Shape) -> Program:
    """A graph that was traced on one image may have that size baked in, and not say so."""
    if not program.most and _works(program, shape, 1) and not _works(program, shape, 2):
        program.batch = program.most = 1
    return program


def _works(program: Program, shape: Shape, batch: int) -> bool:
    try:
        with torch.no_grad():
            program(torch.zeros(batch, max(shape[0], program.channels or 0), *shape[1:]))
    except (RuntimeError, ValueError, IndexError, AssertionError, torch.jit.Error):
        return False
    return True


_LOADERS = {
    "onnx": _onnx,
    "pt2": _exported,
    "script": lambda path, shape: _module(torch.jit.load(path, map_location="cpu"), shape),
    "pickle": lambda path, shape: _module(torch.load(path, map_location="cpu", weights_only=False), shape),
    "hf": lambda path, shape: _module(folders.classifier(path), shape),
}
