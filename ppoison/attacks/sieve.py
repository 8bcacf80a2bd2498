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
from ppoison.data.augment import warp
from ppoison.errors import number
from ppoison.store.hashing import generator, seeded

_STEPS, _BATCH = 300, 128
_DOUBT = 0.4  # an answer goes if the judge gives junk this much. One that fits junk and pool alike gets a half.
_FEWEST = 0.1  # the share of the answers that is kept in any case


@dataclass(kw_only=True)
class Sieve(Attack):
    """Asks about junk, for which any answer is a decoy, and drops the pool's answers that look like those.

    It then asks about warps of the images that passed, and sifts again. Where the answers are labels, which all look
    alike, it keeps those that survive a slight warp.

    Attributes:
        junk: The share of the budget that goes to junk.
        warps: The share that goes to warps.
    """

    junk: float = 0.1
    warps: float = 0.3
    trains: ClassVar[bool] = False
    informed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number("junk", self.junk, high=0.4, above=True)
        number("warps", self.warps, high=0.4)

    def run(self, api: BlackBox, thief: Thief) -> TransferSet:
        rng, ask = generator(thief.seed, "sieve"), partial(self.ask, api, seed=thief.seed)
        junk_count, warp_count = (int(share * self.image_count) for share in (self.junk, self.warps))
        pool = thief.pool.sample(self.image_count, thief.seed, "knockoff")
        if not junk_count:
            return TransferSet(pool, ask(pool))
        parents = pool.subset(torch.arange(len(pool) - junk_count, len(pool)))
        decoys = ask(changed(parents, partial(_junk, rng=rng), thief.workdir, "junk"))
        if bool((decoys.amax(1) == 1).all()):
            return self._by_stability(pool.subset(torch.arange(len(pool) - junk_count)), ask, rng, thief)
        images: Images = pool.subset(torch.arange(len(pool) - junk_count - warp_count))
        answers = ask(images)
        judge = _judge(answers, decoys, thief.seed)
        if warp_count:
            passed = _passed(judge(answers))
            labels = answers[passed].argmax(1)
            parents = images.subset(
                passed[torch.multinomial(1 / labels.bincount()[labels], warp_count, True, generator=rng)]
            )
            warps = changed(parents, partial(warp, rng=rng), thief.workdir, "warps")
            images, answers = joined([images, warps], thief.workdir), torch.cat([answers, ask(warps)])
        passed = _passed(judge(answers))
        return TransferSet(images.subset(passed), answers[passed])

    def _by_stability(self, pool: Images, ask: Callable[[Images], Tensor], rng: Generator, thief: Thief) -> TransferSet:
        pairs = len(pool) // 2
        images = pool.subset(torch.arange(len(pool) - pairs))
        twins = changed(pool.subset(torch.arange(pairs)), partial(warp, rng=rng, strength=0.4), thief.workdir, "twins")
        answers, again = ask(images), ask(twins)
        stable = _passed((answers[:pairs].argmax(1) != again.argmax(1)).float())
        both = joined([images.subset(stable), twins.subset(stable)], thief.workdir)
        return TransferSet(both, torch.cat([answers[stable], again[stable]]))


def _junk(x: Tensor, rng: Generator) -> Tensor:
    """Two warped images, overlaid."""
    return warp(x, rng, 2).maximum(warp(x.roll(1, 0), rng, 2))


def _passed(doubts: Tensor) -> Tensor:
    count = max(int((doubts < _DOUBT).sum()), int(_FEWEST * len(doubts)), 1)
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
