"""Asks an API about images. Each is sent once, within a cap and a rate, however many jobs ask at a time."""

import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from ppoison.data.images import Shape, to_uint8
from ppoison.errors import UserError
from ppoison.remote import answers
from ppoison.remote.options import Endpoint
from ppoison.remote.protocols import Protocol, protocol_for
from ppoison.remote.records import Known, Spending
from ppoison.remote.transport import Failure
from ppoison.runtime.console import say
from ppoison.store import storage
from ppoison.store.files import locked
from ppoison.store.hashing import digest
from ppoison.store.rows import rows_in

_SAME = 0.02  # the L1 distance within which two answers are taken for one model's


def as_sent(x: Tensor) -> Tensor:
    """Images as an API gets them: uint8, on the CPU."""
    return (to_uint8(x.detach()) if x.is_floating_point() else x).cpu().contiguous()


def keys_of(x: Tensor) -> list[bytes]:
    """The key under which each image's answer is kept."""
    return [xxh3_128_digest(image) for image in as_sent(x).flatten(1).numpy()]


class Client:
    """An answer is on disk before the next request goes, and one request is under way at a time.

    Args:
        classes: The names of the answers' columns. For a suspect, whose names may be any, their number.
        launch: Clients that share this name share one cap and one rate. With None, it has its own.
    """

    def __init__(
        self, endpoint: Endpoint, shape: Shape, classes: Sequence[str] | int, cache: Path, launch: str | None = None
    ) -> None:
        self.endpoint, self.shape = endpoint, shape
        self._columns = answers.OpenColumns(classes) if isinstance(classes, int) else answers.Columns(classes)
        if endpoint.api.classes is not None:
            if len(endpoint.api.classes) != self._columns.count:
                raise UserError(f"victim.api's classes must list {self._columns.count} names, one for each of yours.")
            self._columns = answers.Columns(endpoint.api.classes)
        self.folder = cache.absolute() / "answers" / digest(endpoint.identity, shape, classes)
        self._launch = self.folder / "launches" / f"{digest(launch or uuid.uuid4().hex)}.json"
        self._known, self._spending = Known(), Spending()
        self._smaller_batch: int | None = None

    @property
    def id(self) -> str:
        """Names the kept answers. No request is made for it."""
        with self._alone():
            return self._known.id

    @property
    def labels(self) -> list[str]:
        """The API's own name for each column that it has named."""
        with self._alone():
            return list(self._columns.names)

    @property
    def is_announced(self) -> bool:
        """Whether a total was announced for all the jobs of this launch."""
        return Spending.read(self._launch).for_all_jobs

    def announce(self, keys: Collection[bytes], possible: int = 0, *, for_all_jobs: bool = False) -> int:
        """Say how many images will be sent, before any is, and check that the model is the one whose answers are kept.

        `keys` are of the images that are sure to be needed, and `possible` counts those that may be besides. It gives
        the total, which only a larger `max_requests` lets the launch pass.
        """
        with self._alone():
            self._check_version("metadata", self._protocol.version())
            known = 0 if self._protocol.version_is_a_digest else len(samples := self._samples())
            new = len(self._unknown(list(keys)))
            sure, cap = new + known, self.endpoint.max_requests
            if cap is not None and sure and sure > cap - self._spending.charged:
                raise UserError(
                    f"This needs {'at least ' if possible else ''}{sure:,} images to be sent to {self.endpoint.url}, "
                    f"and victim.max_requests leaves {max(0, cap - self._spending.charged):,.0f}. Raise it, or lower "
                    "attack.budget, honest.size or dataset.test_limit. They were not sent."
                )
            total = sure + possible if cap is None else min(sure + possible, int(cap))
            say(_announcement(self.endpoint.url, total, sure, len(keys) - new, known))
            self._spending.announced = (self._spending.announced or 0) + total
            self._spending.for_all_jobs |= for_all_jobs
            self._spending.write(self._launch)
            if known:
                self._recheck(samples)
            return total

    def answers(self, x: Tensor) -> Tensor:
        """The probabilities (B×K, on the CPU) for uint8 images, or floats in [0, 1], which are rounded to 8 bits."""
        pixels, kept = as_sent(x), rows_in(self.folder / "answers.rows")
        if self._unknown(keys := keys_of(pixels)):
            with self._alone():
                places = {key: place for place, key in enumerate(keys)}
                waiting = self._unknown(list(places))  # another job may have asked meanwhile
                while waiting:
                    rows = self._send(batch := pixels[[places[key] for key in waiting[: self._batch_size]]])
                    kept.put(waiting[: len(rows)], rows)
                    self._keep_samples(batch[: len(rows)])
                    waiting = waiting[len(rows) :]
        if len(found := [row for row in kept.get(keys) if row is not None]) < len(keys):
            raise UserError(f"Cannot read {kept.path} back. Was the cache cleared? Run the same command again.")
        return torch.stack(found) if found else torch.empty(0, self._columns.count)

    @cached_property
    def _protocol(self) -> Protocol:
        return protocol_for(self.endpoint)

    @property
    def _batch_size(self) -> int:
        """No request holds more than a second's share of the rate."""
        size, rate = self._smaller_batch or int(self._protocol.batch_size(self.shape)), self.endpoint.max_rate
        return size if rate is None else max(1, min(size, int(rate)))

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Hold the endpoint's lock, with its records as the last holder left them."""
        with locked(self.folder / "lock", None):
            self._known, self._spending = Known.read(self.folder / "model.json"), Spending.read(self._launch)
            if not self._known.url:
                self._known.url = self.endpoint.url
                self._known.write(self.folder / "model.json")
            yield

    def _unknown(self, keys: list[bytes]) -> list[bytes]:
        kept = rows_in(self.folder / "answers.rows")
        pieces = (keys[start : start + 1024] for start in range(0, len(keys), 1024))
        return [key for piece in pieces for key, row in zip(piece, kept.get(piece), strict=True) if row is None]

    def _send(self, pixels: Tensor) -> Tensor:
        """The answers for the first of these images: all, unless the cap or the server allows only fewer."""
        rows = self._protocol.connection.retried(partial(self._attempt, pixels))
        self._spending.answered += len(rows)
        self._spending.write(self._launch)
        return rows

    def _attempt(self, pixels: Tensor) -> Tensor:
        pixels, spending = pixels[: min(self._batch_size, self._allowance())], self._spending
        if self.endpoint.max_rate:
            time.sleep(max(0, spending.next_time - time.time()))
            spending.next_time = time.time() + len(pixels) / self.endpoint.max_rate
        spending.charged += len(pixels)
        spending.write(self._launch)
        if isinstance(self._columns, answers.OpenColumns):
            self._columns.names = list(self._known.labels)
        try:
            said = self._protocol.ask(pixels)
        except Failure as failure:
            spending.charged -= 0 if failure.charged else len(pixels)
            spending.write(self._launch)
            if failure.status != 413 or len(pixels) == 1:
                raise
            self._smaller_batch = len(pixels) // 2
            return self._attempt(pixels)
        self._check_version("answers", said.version)
        rows = torch.stack([answers.row(one, self._columns, self.endpoint.api, said.logits) for one in said.answers])
        if isinstance(self._columns, answers.OpenColumns) and self._columns.names != self._known.labels:
            self._known.labels = list(self._columns.names)
            self._known.write(self.folder / "model.json")
        return rows

    def _allowance(self) -> int:
        """How many more images may go."""
        cap, spending = self.endpoint.max_requests, self._spending
        if cap is not None and (left := int(cap) - spending.charged) > 0:
            return left
        if cap is not None:
            raise UserError(
                f"victim.max_requests is reached: {spending.charged:,} images were sent. Their answers are kept, so "
                "the same command goes on from here, and sends up to as many again."
            )
        if spending.announced is not None and spending.answered >= spending.announced:
            raise UserError(
                f"This needs more than the {spending.announced:,} images that were announced. Their answers are kept. "
                "To send more, give a cap in victim.max_requests."
            )
        return self._batch_size if spending.announced is None else spending.announced - spending.answered

    def _check_version(self, where: str, version: str | None) -> None:
        if version is None or (before := self._known.versions.get(where)) == version:
            return
        if before is not None and len(rows_in(self.folder / "answers.rows")):
            raise self._changed(self._protocol.connection.without_key(f"its version was {before}, and is {version}"))
        self._known.versions[where] = version
        self._known.write(self.folder / "model.json")

    def _samples(self) -> Tensor:
        """The first images that were answered, up to `recheck` of them."""
        entry = storage.load(self.folder / "samples.pt", mapped=False)
        return entry["pixels"][: int(self.endpoint.recheck)] if entry else torch.empty(0, *self.shape).byte()

    def _keep_samples(self, pixels: Tensor) -> None:
        if (room := int(self.endpoint.recheck) - len(samples := self._samples())) > 0:
            storage.save(self.folder / "samples.pt", {"pixels": torch.cat([samples, pixels[:room]])})

    def _recheck(self, samples: Tensor) -> None:
        while len(samples):
            now = self._send(samples)
            before = rows_in(self.folder / "answers.rows").get(keys_of(samples[: len(now)]))
            if any(old is not None and (new - old).abs().sum() > _SAME for new, old in zip(now, before, strict=True)):
                raise self._changed("it gives other answers for the same images", "victim.recheck=0")
            samples = samples[len(now) :]

    def _changed(self, sign: str, unless_random: str | None = None) -> UserError:
        other = f" If it answers at random, set {unless_random}." if unless_random else ""
        return UserError(
            f"The model behind {self.endpoint.url} has changed: {sign}. Its answers cannot be mixed with those that "
            f"are kept. To ask it afresh, give it a name of your choice in victim.revision.{other}"
        )


def _announcement(url: str, total: int, sure: int, kept: int, rechecked: int) -> str:
    sentences = [f"{'Up to ' if total > sure else ''}{total:,} images will be sent to {url}, retries apart."]
    if total > sure:
        sentences.append(f"{sure:,} of them are certain, and the rest depend on its answers.")
    if kept:
        sentences.append(f"The answers for {kept:,} more are in the cache.")
    if rechecked:
        sentences.append(f"The total includes {rechecked} known images, to see that the model is the same.")
    return " ".join(sentences)
