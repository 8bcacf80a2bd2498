"""Thieves who hold unlabelled images of the victim's own kind: a few, or plenty."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch

from ppoison.api.blackbox import BlackBox
from ppoison.attacks.base import Attack, Thief
from ppoison.attacks.buffers import changed, joined
from ppoison.attacks.wary import ask_warily
from ppoison.data import Images, TransferSet
from ppoison.data.augment import warp
from ppoison.errors import number, whole
from ppoison.store.hashing import generator


@dataclass(kw_only=True)
class Plenty(Attack):
    """Asks about training images, as an honest user would. If it runs out of them, it asks about warps."""

    warp_strength: float = 1.0
    from_seeds: ClassVar[bool] = True
    trains: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        number("warp_strength", self.warp_strength)

    @property
    def holds(self) -> str:
        return "plenty"

    def most_queries(self, pool_size: int) -> int | None:
        return None

    def originals(self, thief: Thief) -> Images:
        return thief.pool.sample(self.image_count, thief.seed, "seeds")

    def run(self, api: BlackBox, thief: Thief) -> TransferSet:
        images = self.originals(thief)
        if more := self.image_count - len(images):
            parents, rng = images.subset(torch.arange(more) % len(images)), generator(thief.seed, "warps")
            images = joined(
                [images, changed(parents, partial(warp, rng=rng, strength=self.warp_strength), thief.workdir, "warps")],
                thief.workdir,
            )
        if thief.watched and not self.subversions:
            return ask_warily(api, images)
        return TransferSet(images, self.ask(api, images, thief.seed))


@dataclass(kw_only=True)
class Seeds(Plenty):
    """Asks about `seed_size` training images, and spends the rest on warps of them."""

    seed_size: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        self.seed_size = whole("seed_size", self.seed_size)

    @property
    def holds(self) -> str:
        return "seeds"

    def own_images(self, pool: Images, seed: int) -> Images:
        return pool.sample(self.seed_size, seed, "seeds")

    def originals(self, thief: Thief) -> Images:
        return thief.pool.sample(min(self.seed_size, self.image_count), thief.seed, "seeds")
