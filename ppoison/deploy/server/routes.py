"""The server's routes: the Open Inference Protocol, `/predict`, the metrics, and the owner's list of accounts."""

import asyncio
import time
import traceback
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from threading import Lock
from typing import Any

import orjson
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from torch import Tensor

from ppoison import __version__
from ppoison.data.images import inference_batch
from ppoison.deploy.server import inputs
from ppoison.deploy.server.access import Access
from ppoison.deploy.server.batching import Batcher
from ppoison.deploy.server.limits import Limits, Refusal
from ppoison.deploy.server.metrics import Metrics
from ppoison.deploy.server.model import ServedModel
from ppoison.deploy.server.state import State

Handler = Callable[[Request], Awaitable[Response]]

_NAME = "model"
_READERS = 4  # threads that parse and decode, which bounds the memory that this takes
_BODIES = 8  # how many bodies of the largest size may be held at once
_BODY_SECONDS = 60
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Service:
    """`app` is the ASGI application. `busy` is held while the model runs."""

    def __init__(self, model: ServedModel, access: Access, limits: Limits, state: State, busy: Lock) -> None:
        self._model, self._access, self._limits, self._state, self._busy = model, access, limits, state, busy
        self._metrics, self._readers, self._held_bytes = Metrics(), ThreadPoolExecutor(_READERS), 0
        self._batcher = Batcher(self._answer_batch, inference_batch(model.description.shape), model.shares_batches)
        routes: list[tuple[str, str, str, Handler]] = [
            ("POST", "/predict", "predict", self._predict),
            ("GET", "/v2", "metadata", self._server_metadata),
            ("GET", "/v2/health/live", "health", self._health),
            ("GET", "/v2/health/ready", "health", self._health),
            ("GET", "/metrics", "metrics", self._read_metrics),
            ("GET", "/owner/accounts", "owner", self._accounts),
            ("DELETE", "/owner/accounts/{account:path}", "owner", self._reset),
        ]
        for path in ("/v2/models/{name}", "/v2/models/{name}/versions/{version}"):
            routes.append(("POST", f"{path}/infer", "infer", self._infer))
            routes.append(("GET", path, "metadata", self._model_metadata))
            routes.append(("GET", f"{path}/ready", "health", self._health))
        self.app = Starlette(
            routes=[Route(path, self._guarded(name, run), methods=[method]) for method, path, name, run in routes],
            exception_handlers={HTTPException: _no_route},
        )
        self.app.router.redirect_slashes = False

    def close(self) -> None:
        self._readers.shutdown()
        self._batcher.close()

    def _guarded(self, name: str, handler: Handler) -> Handler:
        async def guarded(request: Request) -> Response:
            started, request.state.held_bytes = time.perf_counter(), 0
            try:
                self._check_model(request)
                response = await handler(request)
            except Refusal as refusal:
                response = _json({"error": str(refusal)}, refusal.status)
            except Exception:  # its text may hold the model's values, so only the owner sees it
                traceback.print_exc()
                response = _json({"error": "The server failed on this request."}, 500)
            finally:
                self._held_bytes -= request.state.held_bytes
            self._metrics.requests.labels(name, response.status_code).inc()
            self._metrics.seconds.labels(name).observe(time.perf_counter() - started)
            return response

        return guarded

    def _check_model(self, request: Request) -> None:
        """Triton's clients often ask for version 1, which stands for whichever is served."""
        named = request.path_params
        if named.get("name", _NAME) != _NAME or named.get("version", "1") not in ("1", self._model.version):
            raise Refusal(404, f"There is no such model or version. This server has /v2/models/{_NAME}.")

    async def _infer(self, request: Request) -> Response:
        account = self._access.account(request.headers.get("authorization"))
        body, json_length = await self._body(request), request.headers.get(inputs.JSON_LENGTH)
        asked = await self._read(inputs.inference, body, json_length, self._model.description, self._limits)
        answers = (await self._answers(asked.images, account)).numpy()
        output: dict[str, Any] = {"name": inputs.OUTPUT, "datatype": "FP32", "shape": answers.shape}
        content = {"model_name": _NAME, "model_version": self._model.version, "outputs": [output]}
        if asked.id is not None:
            content["id"] = asked.id
        if not asked.binary:
            output["data"] = answers.ravel()
            return _json(content)
        output["parameters"] = {"binary_data_size": answers.nbytes}
        head = orjson.dumps(content)
        headers = {inputs.JSON_LENGTH: str(len(head))}
        return Response(head + answers.astype("<f4").tobytes(), 200, headers, "application/octet-stream")

    async def _predict(self, request: Request) -> Response:
        account, description = self._access.account(request.headers.get("authorization")), self._model.description
        if request.headers.get("content-type", "").startswith("multipart/"):
            raise Refusal(415, "The body must be the image file itself, not a form. With curl, use --data-binary.")
        image = await self._read(inputs.image_file, await self._body(request), description, self._limits)
        (answer,) = (await self._answers(image, account)).numpy()
        label, named = description.classes[answer.argmax()], dict(zip(description.classes, answer, strict=True))
        return _json({"label": label, "probabilities": named, "model_version": self._model.version})

    async def _body(self, request: Request) -> bytes:
        if inputs.length_of(request.headers.get("content-length", "")) > self._limits.max_bytes:
            raise inputs.too_many_bytes(self._limits)
        pieces = []
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for piece in request.stream():
                    self._hold(request, len(piece))
                    pieces.append(piece)
        except (TimeoutError, ClientDisconnect):
            raise Refusal(408, f"The body did not arrive within {_BODY_SECONDS} seconds.") from None
        body = b"".join(pieces)
        if (encoding := request.headers.get("content-encoding", "identity")) != "identity":
            body = await self._read(inputs.decompressed, body, encoding, self._limits)
            self._hold(request, len(body) - request.state.held_bytes)
        return body

    def _hold(self, request: Request, size: int) -> None:
        request.state.held_bytes += size
        self._held_bytes += size
        if request.state.held_bytes > self._limits.max_bytes:
            raise inputs.too_many_bytes(self._limits)
        if self._held_bytes > _BODIES * max(self._limits.max_bytes, Limits.max_bytes):
            raise Refusal(503, "The server is busy. Try again in a second.")

    async def _read(self, reader: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._readers, partial(reader, *arguments))

    async def _answers(self, images: Tensor, account: str) -> Tensor:
        answers = await asyncio.wrap_future(self._batcher.submit(images, account))
        if not answers.isfinite().all():
            raise Refusal(422, "The model has no answer for these pixels.")
        return answers

    def _answer_batch(self, x: Tensor, accounts: Sequence[str]) -> Tensor:
        with self._busy:
            answers = self._model.answer(x, accounts)
            self._state.answered(accounts)
        self._metrics.images.inc(len(x))
        self._metrics.batches.observe(len(x))
        return answers

    async def _health(self, request: Request) -> Response:
        """The model is loaded before the port is opened, so a server that answers is ready."""
        named = {"name": _NAME} if request.path_params else {}
        return _json({**named, request.url.path.rpartition("/")[2]: True})

    async def _server_metadata(self, request: Request) -> Response:
        return _json({"name": "ppoison", "version": __version__, "extensions": ["binary_tensor_data"]})

    async def _model_metadata(self, request: Request) -> Response:
        self._access.account(request.headers.get("authorization"))
        description = self._model.description
        public = {key: value for key, value in asdict(description).items() if key not in ("defense", "eps")}
        return _json(
            {
                "name": _NAME,
                "versions": [self._model.version],
                "platform": "ppoison",
                "inputs": [{"name": inputs.INPUT, "datatype": "FP32", "shape": [-1, *description.shape]}],
                "outputs": [{"name": inputs.OUTPUT, "datatype": "FP32", "shape": [-1, len(description.classes)]}],
                "parameters": public | asdict(self._limits),
            }
        )

    async def _read_metrics(self, request: Request) -> Response:
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def _accounts(self, request: Request) -> Response:
        self._access.require_owner(request.headers.get("authorization"))
        return _json({"accounts": await self._read(self._state.accounts)})

    async def _reset(self, request: Request) -> Response:
        self._access.require_owner(request.headers.get("authorization"))
        if not await self._read(self._state.reset, account := request.path_params["account"]):
            raise Refusal(404, "There is no such account. GET /owner/accounts lists them.")
        return _json({"reset": account})


def _json(content: Any, status: int = 200) -> Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, _HEADERS.get(status), "application/json")


async def _no_route(request: Request, error: Any) -> Response:
    message = f"{error.detail}. POST an image file to /predict, or a tensor to /v2/models/{_NAME}/infer."
    response = _json({"error": message}, error.status_code)
    response.headers.update(error.headers or {})
    return response
