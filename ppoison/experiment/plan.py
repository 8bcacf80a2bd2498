"""One experiment, described in plain objects. `ppoison.wiring` makes one from a config."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from ppoison.attacks import Attack
from ppoison.data import Dataset, Images, Split
from ppoison.defenses import Defense
from ppoison.models import Learner, NetworkSpec, Recipe, Victim
from ppoison.part import Part
from ppoison.recovery import NoRecovery, Recovery


@dataclass(frozen=True)
class Role:
    """A network, and how it is trained."""

    network: NetworkSpec
    recipe: Recipe = field(default_factory=Recipe)

    @property
    def identity(self) -> dict[str, Any]:
        return self.network.identity | self.recipe.identity


@dataclass(frozen=True)
class HonestUsers:
    """Those on whom a defense's cost is measured, besides the test set.

    Attributes:
        size: How many test images go through each harmless change.
        second: Labelled images from another source.
        accounts, queries: For a defense that watches accounts: how many accounts send each set, and how much each.
    """

    size: int = 2500
    second: Split | None = None
    accounts: int = 100
    queries: int = 10_000


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Everything that determines a result.

    Attributes:
        pool: What the attack draws from: the query source, or the victim's training images.
        victim_training: The victim's LightningModule, which a defense may replace.
        victim_checkpoint: Weights to serve, in place of training a victim.
        outliers: For a victim's training that takes them.
        surrogate_init: A key of `ppoison.experiment.surrogates.INITS`.
        distil_size: How many of the pool's images a distilled surrogate learns from.
        round_epochs: How long an adaptive attack trains its copy in each round.
        thief: The name of the thief that attack, recovery and attacker make up, if it has one.
        holds: What the thief holds, where that is more than the attack declares.
    """

    data: Dataset
    pool: Images
    victim: Role
    surrogate: Role
    attacker: Role
    defense: Part[Defense]
    attack: Part[Attack]
    recovery: Part[Recovery] = field(default_factory=lambda: Part(NoRecovery))
    victim_training: Part[Learner] = field(default_factory=lambda: Part(Victim))
    victim_checkpoint: Path | None = None
    outliers: Images | None = None
    surrogate_init: str = "rand"
    distil_size: int = 50_000
    round_epochs: int = 20
    seed: int = 0
    victim_seed: int = 0
    honest: HonestUsers = field(default_factory=HonestUsers)
    thief: str | None = None
    holds: str = "nothing"

    @property
    def watches_accounts(self) -> bool:
        return self.defense.build(surrogate=nn.Identity()).watches_accounts
