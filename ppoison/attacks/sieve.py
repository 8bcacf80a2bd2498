"""A thief who expects decoys among the answers, and drops them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Generator, Tensor, nn

from ppoison.api.blackbox import BlackBox
from ppoison.attacks.base import Attack, Thief
from ppoison.attacks.held import changed, joined
from ppoison.data import Images, TransferSet
from ppoison.data.augment import TURNS, warp
from ppoison.errors import number
from ppoison.store.hashing import generator, seeded

_STEPS, _BATCH = 300, 128
_CLEAR, _DOUBTFUL = 0.05, 0.3  # a first judge's doubt of the answers from which a second learns each kind
_FEWEST = 0.1  # the share of the answers that is kept in any case


@dataclass(kw_only=True)
class Sieve(Attack):
    """Asks about junk, for which any answer is a decoy, and drops the pool's answers that look like those.

    Where the answers are labels, which all look alike, it keeps those that survive a slight warp.

    Attributes:
        junk: The share of the budget that goes to junk.
        turned: The share of the other images that is mirrored or turned. Few real answers get through, and a pool
            that stands upright may miss a class altogether.
    """

    junk: float = 0.1
    turned: float = 0.5
    trains: ClassVar[bool] = False
    informed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number("junk", self.junk, high=0.5, above=True)
        number("turned", self.turned, high=1)

    def run(self, api: BlackBox, thief: Thief) -> TransferSet:
        rng, ask = generator(thief.seed, "sieve"), partial(self.ask, api, seed=thief.seed)
        pool = thief.pool.sample(self.image_count, thief.seed, "knockoff")
        if len(pool) < 4 or not (count := int(self.junk * len(pool))):
            return TransferSet(pool, ask(pool))
        images: Images = pool.subset(torch.arange(len(pool) - count))
        parents = pool.subset(torch.arange(len(images), len(pool)))
        images = changed(images, partial(_some_turned, share=self.turned, rng=rng), thief.workdir, "turned")
        decoys = ask(changed(parents, partial(_junk, rng=rng), thief.workdir, "junk"))
        if bool((decoys.amax(1) == 1).all()):
            return self._by_stability(images, ask, rng, thief)
        answers = ask(images)
        passed = sift(answers, decoys, thief.seed)
        return TransferSet(images.subset(passed), answers[passed])

    def _by_stability(self, pool: Images, ask: Callable[[Images], Tensor], rng: Generator, thief: Thief) -> TransferSet:
        pairs = len(pool) // 2
        images = pool.subset(torch.arange(len(pool) - pairs))
        twins = changed(pool.subset(torch.arange(pairs)), partial(warp, rng=rng, strength=0.4), thief.workdir, "twins")
        answers, again = ask(images), ask(twins)
        stable = _passed((answers[:pairs].argmax(1) != again.argmax(1)).float())
        both = joined([images.subset(stable), twins.subset(stable)], thief.workdir)
        return TransferSet(both, torch.cat([answers[stable], again[stable]]))


def sift(answers: Tensor, decoys: Tensor, seed: int) -> Tensor:
    """The indices of the answers that do not look like `decoys`.

    The pool's own decoys are not quite like the junk's, so a first judge only picks clear examples for a second. That
    one may condemn a whole class which decoys favour. A third, who is blind to the classes, brings its best back.
    """
    doubts = _judge(answers, decoys, seed)(answers)
    real, fake = answers[_passed(doubts, _CLEAR)], torch.cat([decoys, answers[doubts > _DOUBTFUL]])
    kept = _passed(_judge(real, fake, seed)(answers))
    blind = _judge(real.sort(1).values, fake.sort(1).values, seed)(answers.sort(1).values)
    order, least = blind.argsort(stable=True), max(1, len(kept) // (4 * answers.shape[1]))
    order = order[blind[order] < 0.5]
    labels = answers[order].argmax(1)
    return torch.cat([kept, *(order[labels == label][:least] for label in labels.unique())]).unique()


def _some_turned(x: Tensor, share: float, rng: Generator) -> Tensor:
    kinds, chosen = torch.randint(len(TURNS), (len(x),), generator=rng), torch.rand(len(x), generator=rng) < share
    for kind, turn in enumerate(TURNS):
        x = torch.where((chosen & (kinds == kind)).view(-1, 1, 1, 1), turn(x), x)
    return x


def _junk(x: Tensor, rng: Generator) -> Tensor:
    """Two warped images, overlaid."""
    return warp(x, rng, 2).maximum(warp(x.roll(1, 0), rng, 2))


def _passed(doubts: Tensor, limit: float = 0.5) -> Tensor:
    count = max(int((doubts < limit).sum()), int(_FEWEST * len(doubts)), 1)
    return doubts.argsort(stable=True)[:count].sort().values


def _judge(answers: Tensor, decoys: Tensor, seed: int) -> Callable[[Tensor], Tensor]:
    """A small classifier's chance that an answer is one to junk, and not to the pool, at even odds."""

    def raw(rows: Tensor) -> Tensor:
        logs = rows.clamp(min=1e-12).log()
        return torch.cat([logs, logs.sort(1).values], 1)

    mean, std = raw(answers).mean(0), raw(answers).std(0, correction=0) + 0.1
    real, fake = ((raw(each) - mean) / std for each in (answers, decoys))
    with seeded(seed, "judge"), torch.enable_grad():
        network = nn.Sequential(nn.Linear(real.shape[1], 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
        optimizer = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=0.1)
        kinds = torch.arange(2.0).repeat_interleave(_BATCH)
        for _ in range(_STEPS):
            batch = torch.cat([each[torch.randint(len(each), (_BATCH,))] for each in (real, fake)])
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(network(batch), kinds).backward()
            optimizer.step()
    return lambda rows: network((raw(rows) - mean) / std).detach().sigmoid()
