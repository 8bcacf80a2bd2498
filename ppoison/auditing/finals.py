"""Confirms a leader on fresh repeats. Among many settings one always looks good on the repeats that chose it."""

import math
from collections.abc import Generator, Sequence
from statistics import fmean, variance

from ppoison.auditing import ladder
from ppoison.auditing.findings import (
    LABELS_ONLY,
    UNDEFENDED,
    Findings,
    Front,
    Score,
    Setting,
    Trial,
    least_noise,
    noise,
)

_FINALISTS = 2
# The normal quantile that a lead must pass at each look. Three looks at two finalists, for four kinds of thief, then
# let a useless defense through in under 5% of audits.
_QUANTILE = 2.75
_HOPEFUL = 0.7  # a lead of this share of what the second look asks for is worth that look
_LARGE = 0.05  # a lead of this size is worth every look
_FAR = 0.15  # no luck puts a thief this far behind


def judge(found: Findings, level: str) -> Front:
    """Set `found.confirmed[level]`: the leader or a cheaper equal of it, or else labels only, if that wins."""
    if found.futile(level):
        return
    tried: list[Setting] = []
    while len(tried) < _FINALISTS and (setting := _next(found, level, tried)):
        tried.append(setting)
        best = found.confirmed.get(level)
        wins = yield from _wins(found, level, setting, found.baseline, ladder.climb(found, setting, level))
        if wins and not (best and _behind(found, level, setting, best)):
            found.confirmed[level] = setting
    if level in found.confirmed or found.baseline != LABELS_ONLY:
        return
    if (yield from _wins(found, level, LABELS_ONLY, UNDEFENDED, [])):
        found.confirmed[level] = LABELS_ONLY


def _next(found: Findings, level: str, tried: Sequence[Setting]) -> Setting | None:
    """The best that is left or, once one is confirmed, the cheapest that cannot be told from it."""
    left = [each for each in found.standing(level) if each not in tried]
    left = [each for each in left if _leads(found, level, each, UNDEFENDED)]
    if not (best := found.confirmed.get(level)):
        return next(iter(left), None)

    def cost(setting: Setting) -> float:
        return found.price(setting)["honest_loss"]

    equals = (each for each in left if cost(each) < cost(best) and not _behind(found, level, each, best))
    # Not by their scores, which depend on how far the other kinds of thief have got with each.
    return min(equals, key=lambda each: (cost(each), str(each)), default=None)


def _behind(found: Findings, level: str, setting: Setting, best: Setting) -> bool:
    return found.behind(found.scores(setting, level)[0], found.scores(best, level)[0], level)


def _leads(found: Findings, level: str, one: Setting, other: Setting) -> bool:
    low, high = found.worst(one, level), next(iter(found.bounds(other, level)), None)
    return bool(low and high and not found.below_chance(low) and found.leads(low, high, level))


def _wins(
    found: Findings, level: str, one: Setting, other: Setting, also: list[Trial]
) -> Generator[list[Trial], None, bool]:
    """Whether `one` has the lower worst case. Only repeats after the first count toward the lead."""
    if not (_leads(found, level, one, other) and (high := found.worst(other, level))):
        return False
    looks = [max(1, times * found.options.seeds - 1) for times in (1, 2, 4)]
    for count in looks:
        rivals = _rivals(found, level, one, high)
        yield [*also, *_repeats(other, [high], count), *_repeats(one, rivals, count)]
        if (best := found.scores(one, level)[0]).budget and len(best.values) == 1:  # it does better with fewer queries
            yield _repeats(one, rivals := [*rivals, best], count)
        sides = [_values(found, other, high, count), *(_values(found, one, each, count) for each in rivals)]
        if not all(sides):
            return False
        floor = alone.mean if (alone := found.alone(level)) else 0.0
        lead = fmean(sides[0][1:]) - max(floor, *(fmean(each[1:]) for each in sides[1:]))
        if lead > _margin(sides, high.test_size, count):
            return not found.below_chance(found.scores(one, level)[0])
        hopeful = count < looks[1] and lead > _HOPEFUL * _margin(sides, high.test_size, looks[1])
        if lead <= least_noise(high, rivals[0]) or not (hopeful or lead > _LARGE):
            break
    return False


def _rivals(found: Findings, level: str, setting: Setting, high: Score) -> list[Score]:
    """The best thief, and those who with better luck could close the gap: the other side's, and the next best."""
    best, *others = found.scores(setting, level)
    twins = [each for each in others if (each.thief, each.budget) == (high.thief, high.budget)]
    near = [each for each in others if each.thief not in (best.thief, high.thief)][:1]
    return [
        best,
        *(each for each in twins if high.mean - each.mean <= max(_FAR, 2 * noise(each, high))),
        *(each for each in near if high.mean - each.mean <= noise(each, high)),
    ]


def _repeats(setting: Setting, scores: Sequence[Score], count: int) -> list[Trial]:
    return [Trial(setting, each.thief, repeat, budget=each.budget) for each in scores for repeat in range(count + 1)]


def _values(found: Findings, setting: Setting, score: Score, count: int) -> list[float]:
    """The first run's accuracy and then each repeat's, or none at all if one failed."""
    results = [found.results[trial] for trial in _repeats(setting, [score], count)]
    return [each["attacker_acc"] for each in results if each] if all(results) else []


def _margin(sides: Sequence[Sequence[float]], test_size: int, count: int) -> float:
    """The lead that luck could give, through the test set and through `count` repeats a side."""
    ends = [sides[0], max(sides[1:], key=fmean)]
    freedom = sum(len(each) - 1 for each in sides)
    z = _QUANTILE  # to Student's, by the first terms of Fisher's expansion
    student = z * (1 + (z**2 + 1) / (4 * freedom) + (5 * z**4 + 16 * z**2 + 3) / (96 * freedom**2))
    rates = [(fmean(each) * test_size + 2) / (test_size + 4) for each in ends]
    # A few repeats can agree by chance, so a copy's errors are taken to vary by a thirtieth at least.
    spreads = [variance(sides[0]), fmean(variance(each) for each in sides[1:])]
    spread = sum(max(each, (min(rate, 1 - rate) / 30) ** 2) for each, rate in zip(spreads, rates, strict=True))
    return math.sqrt(4 * sum(rate * (1 - rate) for rate in rates) / test_size + student**2 * spread / count)
