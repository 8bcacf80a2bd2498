"""Which jobs the audit runs, round by round. The rounds are the same under any launcher."""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice

from ppoison.auditing import fallbacks, families, finals, ladder
from ppoison.auditing.findings import LABELS_ONLY, MAIN_LEVEL, UNDEFENDED, Findings, Front, Result, Setting, Trial

# Runs trials side by side, and gives each one's result, or None. The text says what they are for.
Run = Callable[[str, Sequence[Trial]], Sequence[Result | None]]
Price = Callable[[str, Sequence[Setting]], Sequence[Result | None]]


def price(found: Findings, settings: Sequence[Setting], dear: Collection[str], run: Price) -> None:
    """Add `settings` to `found.prices`. For a `dear` defense, bisect for the strongest within the limits."""
    left = {name: sorted((s for s in settings if s.defense == name), key=lambda s: s.eps) for name in sorted(dear)}
    # One setting of each defense comes first, so that no job holds a device while it waits for another's network.
    plain = [each for each in settings if each.defense not in dear]
    plain = list(dict.fromkeys([*{each.defense: each for each in plain}.values(), *plain]))
    while batch := [own[len(own) // 2] for own in left.values() if own] + plain:
        batch.sort(key=lambda each: each != LABELS_ONLY)  # the manual says that it is job 1
        found.prices |= zip(batch, run("prices", batch), strict=True)
        for name, own in left.items():
            half = len(own) // 2
            left[name] = own[half + 1 :] if own and found.affordable(own[half]) else own[:half]
        plain = []
    order = [UNDEFENDED, *settings]
    found.prices = {each: found.prices[each] for each in order if each in found.prices}


def search(found: Findings, run: Run, *, scouts: bool = True) -> None:
    """Fill `found.results`. The settings have their prices already. Without `scouts`, every family runs."""

    def rounds(purpose: str, fronts: Iterable[Front]) -> None:
        fronts = [_new(front, found) for front in fronts]
        while trials := list(dict.fromkeys(trial for front in fronts for trial in next(front, []))):
            found.results |= zip(trials, run(purpose, trials), strict=True)

    def contests(levels: Iterable[str]) -> list[Front]:
        worthwhile = [level for level in levels if not found.futile(level)]
        return [_contest(found, defense, level) for level in worthwhile for defense in found.contenders]

    if scouts and not found.options.exhaustive:
        rounds("families of thieves", [families.scout(found)])
    yardsticks, top = [UNDEFENDED, LABELS_ONLY], found.levels[-1]
    grid = [each for name in found.contenders for each in found.settings(name)] if found.options.exhaustive else []
    trials = [Trial(each, thief) for each in yardsticks + grid for thief in found.thieves_for(each, top)]
    rounds("yardsticks", [iter([trials + [Trial(UNDEFENDED, each) for each in found.loners]])])
    proofs = fallbacks.proofs(found)
    rounds("smaller budgets", [*(iter([ladder.climb(found, each, top)]) for each in yardsticks), islice(proofs, 1)])
    # What the main kind finds often settles the case for the others.
    rounds(f"thieves with {MAIN_LEVEL} images", [*contests({MAIN_LEVEL} & set(found.levels)), proofs])
    rounds("other thieves", contests(level for level in found.levels if level != MAIN_LEVEL))
    open_levels = [level for level in found.levels if not found.failures(level)]
    rounds("finalists", [finals.judge(found, level) for level in open_levels])

    last = [iter([ladder.climb(found, fallbacks.advised(found, level), level)]) for level in open_levels]
    last += [fallbacks.confidences(found, level) for level in open_levels]
    winner = fallbacks.advised(found, MAIN_LEVEL) if MAIN_LEVEL in open_levels else UNDEFENDED
    if found.price(winner)["defense_watches_accounts"]:
        last.append(_more_accounts(found, winner))
    rounds("the advice", last)


def _new(front: Front, found: Findings) -> Front:
    return (new for trials in front if (new := [each for each in trials if each not in found.results]))


def _contest(found: Findings, defense: str, level: str) -> Front:
    """Try a defense from its strongest setting down. Once one is broken or beaten, the weaker ones are spared."""

    def lost(setting: Setting) -> bool:
        return found.broken(setting, level) or found.beaten(setting, level)

    # Outside the main kind, the thief who did best against the baseline is the likeliest to settle the case at once.
    lead = next((each.thief for each in found.scores(found.baseline, level) if level != MAIN_LEVEL), None)
    for setting in found.settings(defense):
        if found.marks(setting):
            return
        if found.baseline == LABELS_ONLY and found.gives_labels_away(setting):
            # It is no better than labels only; all that is left to learn is how much worse.
            own = [each for each in found.thieves_for(setting, level) if each.holds == level == MAIN_LEVEL]
            yield [Trial(setting, each) for each in sorted(own, key=lambda each: each.needs != "probabilities")[:1]]
            return
        # Most settings fall to one of the first thieves. The rest go together, since a round has its own cost.
        for count in (1, 1, 2, None):
            if lost(setting):
                return
            thieves = sorted(found.thieves_for(setting, level), key=lambda each: each != lead)
            yield [trial for each in thieves if (trial := Trial(setting, each)) not in found.results][:count]
        if lost(setting):
            return
        lead = next((each.thief for each in found.scores(setting, level)), None)


def _more_accounts(found: Findings, setting: Setting) -> Front:
    """With a few, the best thief so far does best; with more, the plainest wary one; at last, any thief at all."""
    wary = (each for each in found.thieves_for(setting, MAIN_LEVEL) if each.needs == "accounts")
    best = (score.thief for each in (setting, found.baseline) if (score := found.worst(each, MAIN_LEVEL)))
    thieves = list(dict.fromkeys([*islice(wary, 1), *best]))
    for accounts in sorted(found.options.accounts):
        yield [Trial(setting, thief, accounts=accounts) for thief in thieves]
        if found.undone(setting, MAIN_LEVEL, accounts):
            return
