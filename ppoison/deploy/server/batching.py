"""Joins the requests of many callers into batches, which one thread puts through the model in turn."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ppoison.data.images import to_float

_PATIENCE, _LONGEST_WAIT = 0.25, 0.02  # a batch waits for this share of the last one's time, and at most these seconds


@dataclass(frozen=True)
class _Waiting:
    images: Tensor
    account: str
    answers: Future[Tensor] = field(default_factory=Future)


class Batcher:
    """A batch waits briefly for as many requests as were lately under way at once. So a lone caller never waits.

    Args:
        answer: Maps float images, and an account for each, to their answers.
        most: The largest batch. A larger request is answered in pieces.
        shared: Whether a batch may hold more than one request.
    """

    def __init__(self, answer: Callable[[Tensor, Sequence[str]], Tensor], most: int, shared: bool = True) -> None:
        self._answer, self._most, self._shared = answer, most, shared
        self._queue: queue.SimpleQueue[_Waiting | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def submit(self, images: Tensor, account: str) -> Future[Tensor]:
        """The answers to come for one caller's images, which are uint8 or float32."""
        self._queue.put(request := _Waiting(images, account))
        return request.answers

    def close(self) -> None:
        """Answer what is waiting, and stop."""
        self._queue.put(None)
        self._thread.join()

    def _work(self) -> None:
        expected, wait, ahead = 1, 0.0, list[Any]()
        while first := (ahead.pop() if ahead else self._queue.get()):
            batch, size, deadline = [first], len(first.images), time.monotonic() + wait
            while self._shared and size < self._most and not ahead:
                try:
                    request = self._queue.get(len(batch) < expected, max(0, deadline - time.monotonic()))
                except queue.Empty:
                    break
                if request is None or size + len(request.images) > self._most:
                    ahead.append(request)
                else:
                    batch.append(request)
                    size += len(request.images)
            started = time.monotonic()
            outcomes = self._run([request for request in batch if request.answers.set_running_or_notify_cancel()])
            expected = len(batch) + len(ahead) + self._queue.qsize()
            wait = min(_LONGEST_WAIT, _PATIENCE * (time.monotonic() - started))
            for request, outcome in outcomes:
                if isinstance(outcome, Exception):
                    request.answers.set_exception(outcome)
                else:
                    request.answers.set_result(outcome)

    def _run(self, batch: list[_Waiting]) -> list[tuple[_Waiting, Tensor | Exception]]:
        """If the model fails on a batch, each of its requests is tried alone, so that only the one at fault fails."""
        if not batch:
            return []
        try:
            accounts = [request.account for request in batch for _ in range(len(request.images))]
            x = torch.cat([to_float(request.images) for request in batch])
            starts = range(0, len(x), self._most)
            answers = [self._answer(x[at : at + self._most], accounts[at : at + self._most]) for at in starts]
            return list(zip(batch, torch.cat(answers).split([len(request.images) for request in batch]), strict=True))
        except Exception as error:  # a user's own model may raise anything
            return [pair for request in batch for pair in self._run([request])] if batch[1:] else [(batch[0], error)]
