"""From an audit's findings to the content of verdict.json."""

from typing import Any

from ppoison.auditing.findings import LABELS_ONLY, UNDEFENDED, Findings, Score, Setting, noise
from ppoison.auditing.search import MAIN_LEVEL

Row = dict[str, Any]


def rows(found: Findings) -> list[Row]:
    """One for each defense and each kind of thief."""
    defenses = [UNDEFENDED.defense, LABELS_ONLY.defense, *found.contenders]
    return [_row(found, _best_setting(found, defense, level), level) for level in found.levels for defense in defenses]


def recommendation(found: Findings, graph: str = "pt2") -> dict[str, Row]:
    """For each kind of thief, the row of the setting to deploy. Each step up must win by more than the noise.

    `graph` is the suffix of the format that suits the victim, for a defense that can be exported.
    """
    advice = {}
    for level in found.levels:
        winners = [each for each in found.standing(level) if _holds(found, level, each)]
        # Of those that cannot be told from the best, the cheapest.
        equals = [each for each in winners if not _wins(found, level, winners[0], each)]
        chosen = min(equals, key=lambda each: found.price(each)["honest_loss"], default=None)
        if chosen is None:
            chosen = found.baseline if _wins(found, level, found.baseline, UNDEFENDED) else UNDEFENDED
        suffix = graph if found.price(chosen)["defense_exportable"] else "pt"
        advice[level] = _row(found, chosen, level) | {"job": found.price(chosen)["job"], "suffix": suffix}
    return advice


def accounts(found: Findings) -> list[Row]:
    """For each defense that watches accounts, what more accounts buy a thief with foreign images."""
    ladder = []
    for setting in (each for defense in found.contenders for each in found.settings(defense)):
        for count in (None, *sorted(found.options.accounts)):
            score = found.worst(setting, MAIN_LEVEL, count)
            if score and MAIN_LEVEL in found.levels and found.price(setting)["defense_watches_accounts"]:
                head = {"defense": setting.defense, "accounts": count or found.price(setting).get("attack.accounts", 1)}
                undone = found.undone(setting, MAIN_LEVEL, count)
                ladder.append(head | {"worst_acc": score.mean, "thief": score.thief.name, "undone": undone})
    return ladder


def prices(found: Findings) -> list[Row]:
    keys = ("honest_loss", "honest_worst_set", "defender_acc", "l1_test", "defender_ece", "honest_alarms", "job")
    return [
        {**vars(each), **{key: found.price(each).get(key) for key in keys}, "within_limits": found.affordable(each)}
        for each in found.prices
    ]


def trials(found: Findings) -> list[Row]:
    keys = ("seed", "attacker_acc", "alarm_query", "job")
    return [
        {**vars(trial.setting), "thief": trial.thief.name, "holds": trial.thief.holds}
        | {"accounts": result.get("attack.accounts", 1), **{key: result.get(key) for key in keys}}
        for trial, result in found.results.items()
        if result
    ]


def _bounded(found: Findings, setting: Setting, level: str) -> Score | None:
    """The worst case, which is at least that of labels only wherever the answers give the labels away."""
    scores = [found.worst(setting, level)]
    if found.prices[setting] and found.gives_labels_away(setting):
        scores.append(found.worst(LABELS_ONLY, level))
    return max((each for each in scores if each), key=lambda each: each.mean, default=None)


def _wins(found: Findings, level: str, one: Setting, other: Setting) -> bool:
    low, high = _bounded(found, one, level), _bounded(found, other, level)
    if not (low and high and found.complete(one, level)) or below_chance(found, low):
        return False
    return high.mean - low.mean > noise(low, high)


def _holds(found: Findings, level: str, setting: Setting) -> bool:
    return all(_wins(found, level, setting, other) for other in (found.baseline, UNDEFENDED))


def below_chance(found: Findings, score: Score) -> bool:
    """A copy that is nearly always wrong has learnt something, which a better thief would use."""
    chance = 1 / found.price(UNDEFENDED)["classes"]
    return score.mean < chance / 2 - 2 * score.test_variance**0.5


def _best_setting(found: Findings, defense: str, level: str) -> Setting:
    if standing := [each for each in found.standing(level) if each.defense == defense]:
        return standing[0]
    if affordable := found.settings(defense):
        return affordable[0]
    own = (each for each in found.prices if each.defense == defense)
    return min(own, key=lambda each: found.price(each).get("honest_loss", 1))


def _row(found: Findings, setting: Setting, level: str) -> Row:
    price, yardstick = found.price(setting), setting in (UNDEFENDED, LABELS_ONLY)
    tried = bool(price) and (yardstick or found.affordable(setting))
    score, baseline = _bounded(found, setting, level) if tried else None, found.worst(found.baseline, level)
    if not price or (tried and not score):
        status = "failed"
    elif yardstick or not tried:
        status = "yardstick" if yardstick else "too costly"
    elif setting in found.standing(level):
        otherwise = "beaten" if found.beaten(setting, level) else "undecided"
        status = "holds" if _holds(found, level, setting) else otherwise
    elif found.broken(setting, level) or (found.gives_labels_away(setting) and found.baseline == LABELS_ONLY):
        status = "broken"
    else:
        status = "beaten" if found.beaten(setting, level) else "undecided"
    return {
        "defense": setting.defense,
        "holds": level,
        "eps": setting.eps,
        "status": status,
        "worst_acc": score.mean if score else None,
        "thief": score.thief.name if score else None,
        "seeds": len(score.values) if score else 0,
        "noise": noise(score, baseline) if score and baseline else None,
        "gives_labels": bool(price.get("defense_gives_labels")),
        "complete": tried and found.complete(setting, level),
        **{key: price.get(key) for key in ("honest_loss", "honest_worst_set", "l1_test", "honest_alarms")},
    }
