"""The two kinds of API: the Open Inference Protocol, and one that `Format` describes."""

import base64
import io
import json
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ppoison.data.images import Shape
from ppoison.errors import UserError, some
from ppoison.remote.answers import at_path
from ppoison.remote.options import IMAGE, IMAGES, PIXELS, Endpoint, Format
from ppoison.remote.transport import Connection, Malformed

_BATCH, _OWN_BATCH = 8, 64  # images in a request: to any server, and to ppoison's own
_TYPES = {"FP32": "<f4", "FP64": "<f8", "FP16": "<f2", "UINT8": "u1"}
_JSON_LENGTH = "Inference-Header-Content-Length"


@dataclass(frozen=True)
class Answered:
    """What the API said of each image, whether its scores are logits, and the version that it gave for its model."""

    answers: list[Any]
    logits: bool
    version: str | None


class Protocol:
    """A subclass writes `ask`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint, self.form, self.connection = endpoint, endpoint.api, Connection(endpoint)

    def ask(self, pixels: Tensor) -> Answered:
        """One attempt, for uint8 images (B×C×H×W)."""
        raise NotImplementedError

    def batch_size(self, shape: Shape) -> int:
        return 1

    def stated(self) -> dict[str, Any]:
        """What the server says of its input and its classes, under the names of the dataset's keys."""
        return {}

    def version(self) -> str | None:
        """What the server calls its model, where that can be asked without sending an image."""
        return None

    @property
    def version_is_a_digest(self) -> bool:
        """Whether the version is sure to change with the model."""
        return False


def protocol_for(endpoint: Endpoint) -> Protocol:
    return OpenInference(endpoint) if endpoint.model_url else Described(endpoint)


class OpenInference(Protocol):
    """KServe's REST protocol, which Triton and MLServer speak too. The model's metadata says what it takes."""

    _logits: bool | None = None

    def ask(self, pixels: Tensor) -> Answered:
        values = self._input_values(pixels)
        name = self.form.input or self._input.get("name", "images")
        tensor = {"name": name, "datatype": self._datatype, "shape": values.shape}
        if self.version_is_a_digest:  # ppoison's own server, which takes 8-bit pixels as they are
            tensor |= {"datatype": "UINT8", "parameters": {"binary_data_size": values.nbytes}}
            head = json.dumps({"inputs": [tensor]}).encode()
            body, headers = head + values.tobytes(), {_JSON_LENGTH: str(len(head))}
        else:
            body = json.dumps({"inputs": [tensor | {"data": values.ravel().tolist()}]}).encode()
            headers = {"Content-Type": "application/json"}
        content = _parsed(self.connection.send("POST", f"{self.endpoint.model_url}/infer", headers, data=body).body)
        name, answers = self._output(content, len(pixels))
        return Answered(answers, self._are_logits(name, answers), _version(content))

    def batch_size(self, shape: Shape) -> int:
        if self._dims and self._dims[0] > 1:
            raise UserError(f"{self.endpoint.url} takes only batches of {self._dims[0]}. Free its batch size.")
        if self._dims and self._dims[0] == 1:
            return 1
        if not self.version_is_a_digest:
            return self.form.batch_size or _BATCH
        limits = self._metadata["parameters"]
        most = min(limits["max_batch"], (limits["max_bytes"] - 1000) // (3 * prod(shape[1:])))
        return max(1, min(self.form.batch_size or _OWN_BATCH, most))

    def stated(self) -> dict[str, Any]:
        if self.version_is_a_digest:
            return {key: value for key, value in self._metadata["parameters"].items() if not key.startswith("max_")}
        if len(self._dims) != 4 or min(self._dims[1:]) < 1:
            return {}
        channels, *size = [self._dims[3], *self._dims[1:3]] if self._channels_last else self._dims[1:]
        return {"channels": channels, "size": size}

    def version(self) -> str | None:
        return json.dumps(versions) if (versions := self._metadata.get("versions")) else None

    @property
    def version_is_a_digest(self) -> bool:
        return self._metadata.get("platform") == "ppoison"

    @cached_property
    def _metadata(self) -> dict[str, Any]:
        def fetch() -> dict[str, Any]:
            content = _parsed(self.connection.send("GET", str(self.endpoint.model_url)).body)
            match content.get("inputs") or [] if isinstance(content, dict) else None:
                case [] | [{"shape": [*_], "datatype": str()}]:
                    return dict(content)
            raise Malformed("it is not the metadata of a model with one input.")

        return self.connection.retried(fetch)

    @property
    def _input(self) -> dict[str, Any]:
        return dict((self._metadata.get("inputs") or [{}])[0])

    @property
    def _dims(self) -> list[int]:
        return [side if isinstance(side, int) else -1 for side in self._input.get("shape", [])]

    @property
    def _channels_last(self) -> bool:
        return len(self._dims) == 4 and self._dims[3] in (1, 3) and self._dims[1] not in (1, 3)

    @property
    def _datatype(self) -> str:
        if (datatype := self._input.get("datatype", "FP32")) not in _TYPES:
            raise UserError(f"{self.endpoint.url} takes {datatype}, not pixels. Describe its request in victim.api.")
        return str(datatype)

    def _input_values(self, pixels: Tensor) -> np.ndarray:
        """The images in the layout and the type that the metadata states."""
        dims, as_bytes = self._dims, self.version_is_a_digest or self._datatype == "UINT8"
        if as_bytes and self.form.identity.keys() & {"mean", "std", "bgr"}:
            raise UserError(f"{self.endpoint.url} normalises images itself. Drop victim.api's mean, std and bgr.")
        x = pixels.expand(-1, 3, -1, -1) if len(dims) == 4 and dims[3 if self._channels_last else 1] == 3 else pixels
        x = x if as_bytes else _normalised(x, self.form)
        x = x.permute(0, 2, 3, 1) if self._channels_last else {2: x.flatten(1), 3: x.squeeze(1)}.get(len(dims), x)
        if dims and (len(dims) != x.ndim or any(0 < a != b for a, b in zip(dims[1:], x.shape[1:], strict=True))):
            raise UserError(
                f"{self.endpoint.url} takes inputs of {dims}, and the images have {pixels.shape[1]} channel(s) of "
                f"{pixels.shape[2]}×{pixels.shape[3]}. Set dataset.size and dataset.channels to suit it."
            )
        return np.ascontiguousarray(x.numpy(), "u1" if as_bytes else _TYPES[self._datatype])

    def _output(self, content: Any, count: int) -> tuple[str, list[Any]]:
        """The name of the output that holds the scores, or failing that the labels, and its entry for each image."""
        outputs = at_path(content, "outputs")
        if not isinstance(outputs, list) or not all(isinstance(output, dict) for output in outputs):
            raise Malformed("its `outputs` is not a list of tensors.")
        named = {str(output.get("name")): output for output in outputs}
        floats = [name for name, output in named.items() if str(output.get("datatype")).startswith("FP")]
        likely = [name for name in floats if "prob" in name.lower()] or floats or list(named)
        if len(likely := [self.form.answer] if self.form.answer else likely) != 1 or likely[0] not in named:
            raise Malformed(f"its outputs are {some(named) or 'none'}. Name one as victim.api's answer.")
        data, shape = named[likely[0]].get("data"), named[likely[0]].get("shape")
        flat = np.array(data, object).ravel() if isinstance(data, list) else ()
        if not len(flat) or len(flat) % count or not isinstance(shape, list) or (count > 1 and shape[:1] != [count]):
            raise Malformed(f"it does not hold an entry for each of {count} images.")
        rows = np.reshape(flat, (count, -1)).tolist()
        return likely[0], [row[0] if len(row) == 1 and likely[0] not in floats else row for row in rows]

    def _are_logits(self, name: str, answers: list[Any]) -> bool:
        """Unless the user says, the first answer does: by its name, or by a negative score."""
        if self.endpoint.outputs:
            return self.endpoint.outputs == "logits"
        if self._logits is None:
            scores = (score for row in answers if isinstance(row, list) for score in row if isinstance(score, float))
            self._logits = "logit" in name.lower() or ("prob" not in name.lower() and min(scores, default=0) < 0)
        return self._logits


class Described(Protocol):
    """Sends JSON, a form with a file, or by default the image file as the whole body."""

    def ask(self, pixels: Tensor) -> Answered:
        form, kind = self.form, f"image/{self.form.image}"
        body: dict[str, Any]
        if form.json is not None:
            body = {"json": self._filled(form.json, pixels)}
        elif form.upload:
            files = {form.upload: (f"image.{form.image}", self._file(pixels[0]), kind)}
            body = {"files": files, "data": self._filled(dict(form.form), pixels)}
        else:
            body = {"data": self._file(pixels[0]), "headers": {"Content-Type": kind}}
        content = _parsed(self.connection.send("POST", self.endpoint.url, **body).body)
        answers = at_path(content, str(form.answer if form.answer is not None else ""))
        if not self._takes_batches:
            answers = [answers]
        elif not isinstance(answers, list) or len(answers) != len(pixels):
            raise Malformed(f"it does not list an entry for each of {len(pixels)} images. Check victim.api's answer.")
        return Answered(answers, self.endpoint.outputs == "logits", _version(content))

    def batch_size(self, shape: Shape) -> int:
        return (self.form.batch_size or _BATCH) if self._takes_batches else 1

    @property
    def _takes_batches(self) -> bool:
        return self.form.uses(IMAGES) or self.form.uses(PIXELS)

    def _filled(self, node: Any, pixels: Tensor) -> Any:
        if isinstance(node, dict):
            return {key: self._filled(value, pixels) for key, value in node.items()}
        if isinstance(node, list):
            return [self._filled(value, pixels) for value in node]
        if node == PIXELS:
            return _normalised(pixels, self.form).permute(0, 2, 3, 1).tolist()
        if node == IMAGES:
            return [self._filled(IMAGE, image[None]) for image in pixels]
        if isinstance(node, str) and IMAGE in node:
            return node.replace(IMAGE, base64.b64encode(self._file(pixels[0])).decode())
        return self.connection.with_key(node) if isinstance(node, str) else node

    def _file(self, image: Tensor) -> bytes:
        picture = Image.fromarray(image.permute(1, 2, 0).squeeze(2).contiguous().numpy())
        picture.save(file := io.BytesIO(), self.form.image, quality=95, compress_level=1)
        return file.getvalue()


def _normalised(pixels: Tensor, form: Format) -> Tensor:
    mean, std = (torch.tensor(values, dtype=torch.float32).view(1, -1, 1, 1) for values in (form.mean, form.std))
    return ((pixels.flip(1) if form.bgr else pixels) / 255 - mean) / std


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise Malformed("it is not JSON.") from None


def _version(content: Any) -> str | None:
    return str(content["model_version"]) if isinstance(content, dict) and content.get("model_version") else None
