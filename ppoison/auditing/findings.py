"""What an audit tries, what it has found so far, and how sure that is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any

from ppoison.api import HOLDS

Result = Mapping[str, Any]

_TOLERANCE = 1e-6  # a loss of exactly one point passes a limit of one, whatever the rounding


@dataclass(frozen=True)
class Options:
    """The `audit` keys of the config."""

    holds: Sequence[str] = HOLDS
    max_accuracy_loss: float = 1.0
    max_l1: float = 1.0
    seeds: int = 3
    accounts: Sequence[int] = (10, 100, 1000)
    exhaustive: bool = False


@dataclass(frozen=True)
class Setting:
    """A defense at one strength."""

    defense: str
    eps: float = 0.0

    def __str__(self) -> str:
        return f"{self.defense} at {self.eps:g}" if self.eps else self.defense


UNDEFENDED, LABELS_ONLY = Setting("none"), Setting("argmax")


@dataclass(frozen=True)
class Thief:
    """What a file in conf/thief declares."""

    name: str
    holds: str
    order: float = 5
    needs: str | None = None

    def suits(self, price: Result) -> bool:
        """Whether it could do anything against this defense that the other thieves do not."""
        has = {
            "probabilities": not price["defense_gives_labels"],
            "randomness": price["defense_random"],
            "accounts": price["defense_watches_accounts"],
        }
        return self.needs is None or has[self.needs]


@dataclass(frozen=True)
class Trial:
    """One job. `repeat` counts the seeds after the first, and `accounts` is None for the user's own number."""

    setting: Setting
    thief: Thief
    repeat: int = 0
    accounts: int | None = None


@dataclass(frozen=True)
class Score:
    """One thief's accuracies against one setting, a seed each."""

    thief: Thief
    values: Sequence[float]
    test_size: int

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def test_variance(self) -> float:
        """That of an accuracy on a test set of this size. No number of seeds reduces it."""
        share = (self.mean * self.test_size + 2) / (self.test_size + 4)
        return share * (1 - share) / self.test_size

    @property
    def seed_variance(self) -> float:
        """That of the mean. Until three seeds show better, a copy's errors are taken to vary by a tenth."""
        assumed = 0.1 * min(self.mean, 1 - self.mean)
        measured = stdev(self.values) if len(self.values) > 1 else 0.0
        return max(measured, assumed if len(self.values) < 3 else assumed / 3) ** 2 / len(self.values)


def noise(one: Score, other: Score) -> float:
    """Two standard errors of their difference."""
    return 2 * math.sqrt(sum(each.test_variance + each.seed_variance for each in (one, other)))


def least_noise(one: Score, other: Score) -> float:
    """What would be left of it after any number of seeds."""
    return 2 * math.sqrt(one.test_variance + other.test_variance)


@dataclass
class Findings:
    """A price is a setting's figures for honest users. A trial or a price that failed maps to None."""

    options: Options
    thieves: Sequence[Thief]
    prices: dict[Setting, Result | None] = field(default_factory=dict)
    results: dict[Trial, Result | None] = field(default_factory=dict)

    def price(self, setting: Setting) -> Result:
        return self.prices[setting] or {}

    @property
    def levels(self) -> list[str]:
        """The kinds of thief of which one can run."""
        return [level for level in HOLDS if any(thief.holds == level for thief in self.thieves)]

    @property
    def baseline(self) -> Setting:
        """What a defense must beat: labels only, unless the limits rule that out."""
        return LABELS_ONLY if self.affordable(LABELS_ONLY) else UNDEFENDED

    @property
    def contenders(self) -> list[str]:
        return list(dict.fromkeys(each.defense for each in self.prices if each not in (UNDEFENDED, LABELS_ONLY)))

    def affordable(self, setting: Setting) -> bool:
        price, limit = self.price(setting), self.options
        return bool(price) and (
            price["honest_loss"] <= limit.max_accuracy_loss / 100 + _TOLERANCE
            and price["l1_test"] <= limit.max_l1 + _TOLERANCE
        )

    def settings(self, defense: str) -> list[Setting]:
        """Those within the limits, with the one that changes most labels first, and then the strongest."""
        own = (each for each in self.prices if each.defense == defense and self.affordable(each))
        return sorted(own, key=lambda each: (-round(self.price(each)["labels_changed"], 2), -each.eps))

    def thieves_for(self, setting: Setting, level: str) -> list[Thief]:
        """Those of this kind in their order, then those who hold less."""
        able = (each for each in self.thieves if HOLDS.index(each.holds) <= HOLDS.index(level))
        suited = (each for each in able if each.suits(self.price(setting)))
        return sorted(suited, key=lambda each: (-HOLDS.index(each.holds), each.order, each.name))

    def scores(self, setting: Setting, level: str, accounts: int | None = None) -> list[Score]:
        """Best first."""
        scores = []
        for thief in self.thieves_for(setting, level):
            trials = (Trial(setting, thief, repeat, accounts) for repeat in range(self.options.seeds))
            if results := [result for trial in trials if (result := self.results.get(trial))]:
                scores.append(Score(thief, [each["attacker_acc"] for each in results], results[0]["test_size"]))
        return sorted(scores, key=lambda score: -score.mean)

    def worst(self, setting: Setting, level: str, accounts: int | None = None) -> Score | None:
        return next(iter(self.scores(setting, level, accounts)), None)

    def complete(self, setting: Setting, level: str) -> bool:
        """Whether every thief has finished against it."""
        return all(self.results.get(Trial(setting, thief)) for thief in self.thieves_for(setting, level))

    def gives_labels_away(self, setting: Setting) -> bool:
        """Whether a thief can read the plain victim's label off every answer, and so do all it can to labels only."""
        price = self.price(setting)
        return setting == UNDEFENDED or (price["defense_keeps_top"] and not price["defense_retrains"])

    def undone(self, setting: Setting, level: str, accounts: int | None) -> bool:
        """Whether, with that many accounts, a thief came within the noise of the baseline's worst case."""
        own, baseline = self.worst(setting, level, accounts), self.worst(self.baseline, level)
        return bool(own and baseline and baseline.mean - own.mean <= noise(own, baseline))

    def broken(self, setting: Setting, level: str) -> bool:
        """Whether a thief came so near the baseline's worst case that no more seeds could set the two apart."""
        own, baseline = self.worst(setting, level), self.worst(self.baseline, level)
        return bool(own and baseline and baseline.mean - own.mean <= least_noise(own, baseline))

    def standing(self, level: str) -> list[Setting]:
        """The contenders that met every thief and are not broken, best first."""
        settings = (each for defense in self.contenders for each in self.settings(defense))
        alive = (each for each in settings if self.complete(each, level) and not self.broken(each, level))
        if self.baseline == LABELS_ONLY:
            alive = (each for each in alive if not self.gives_labels_away(each))
        return sorted(alive, key=lambda each: self.scores(each, level)[0].mean)

    def beaten(self, setting: Setting, level: str) -> bool:
        """Whether another setting, which met every thief, is better by more than the noise."""
        own, best = self.worst(setting, level), next((self.worst(each, level) for each in self.standing(level)), None)
        return bool(own and best and own.mean - best.mean > noise(own, best))
