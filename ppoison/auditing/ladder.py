"""The worst case at each number of queries. A thief may always use fewer, so it never falls."""

from ppoison.auditing.findings import PROBE, UNDEFENDED, Findings, Score, Setting, Trial

# The default rungs, as shares of the whole budget. A probe is fitted in seconds, and learns from very few answers.
_SHARES, _PROBE_SHARES = (0.04, 0.2), (0.02, 0.06, 0.2)


def rungs(found: Findings) -> list[int]:
    """Rising, up to the audit's whole budget."""
    if not (top := found.price(UNDEFENDED).get("budget")):
        return []
    shares = _PROBE_SHARES if all(each.family == PROBE for each in found.thieves) else _SHARES
    budgets = found.options.budgets
    return sorted({top, *([max(1, round(top * each)) for each in shares] if budgets is None else budgets)})


def climb(found: Findings, setting: Setting, level: str) -> list[Trial]:
    """The best thief of each kind, at each smaller budget that it would have used up.

    Where accounts are watched, a thief can do worse with more queries, so all of them try the next smaller one.
    """
    smaller, watched = rungs(found)[:-1], found.price(setting)["defense_watches_accounts"]
    trials, kinds = [], set()
    for score in (each for each in found.scores(setting, level) if each.budget is None):
        budgets = smaller if score.thief.holds not in kinds else smaller[-1:] if watched else []
        kinds.add(score.thief.holds)
        trials += [Trial(setting, score.thief, budget=each) for each in budgets if each < score.queries]
    return trials


def curve(found: Findings, setting: Setting, level: str) -> dict[int, Score]:
    """For each rung, the best copy that took no more queries."""
    budgets = rungs(found)
    scores = _known(found, setting, level, max(budgets[:-1], default=-1))  # the last rung is the setting's own figure
    best = {budget: next((each for each in scores if _used(each, budgets) <= budget), None) for budget in budgets}
    return {budget: score for budget, score in best.items() if score}


def queries_to_copy(found: Findings, setting: Setting, level: str) -> int | None:
    """The fewest with which a copy reached the target, or None if none did."""
    if not (budgets := rungs(found)):
        return None
    scores = _known(found, setting, level, budgets[-1])
    return min((int(_used(each, budgets)) for each in scores if found.is_copy(each)), default=None)


def accounts_to_copy(found: Findings, setting: Setting, level: str) -> int | None:
    """The fewest of `audit.accounts` with which a copy reached the target."""
    counts = sorted(found.options.accounts)
    return next((count for count in counts if any(map(found.is_copy, found.scores(setting, level, count)))), None)


def most_queries(found: Findings, level: str) -> int | None:
    """The most that a thief of this kind sent to the undefended model. Nothing is known beyond it."""
    used = max((each.queries for each in found.scores(UNDEFENDED, level)), default=0)
    return int(min(used, budgets[-1])) if (budgets := rungs(found)) else None


def _known(found: Findings, setting: Setting, level: str, most: int) -> list[Score]:
    """Best first. A thief can put a defense on clean answers itself, so up to `most` those count for no defense."""
    scores, budgets = found.bounds(setting, level), rungs(found)
    if setting == UNDEFENDED and budgets:
        others = (each for each, price in found.prices.items() if price and not price["defense_retrains"])
        scores += [each for other in others for each in found.scores(other, level) if _used(each, budgets) <= most]
    return sorted(scores, key=lambda each: -each.mean)


def _used(score: Score, budgets: list[int]) -> float:
    return min(score.queries, score.budget or budgets[-1])
