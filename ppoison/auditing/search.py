"""Which trials the audit runs, step by step. They are the same under any launcher."""

from collections.abc import Callable, Iterator, Sequence

from ppoison.auditing import fallbacks, finals, ladder
from ppoison.auditing.findings import FINETUNE, MAIN_LEVEL, UNDEFENDED, YARDSTICKS, Findings, Result, Setting, Trial

# Runs trials side by side, and gives each one's result, or None. The text says what they are for.
Run = Callable[[str, Sequence[Trial]], Sequence[Result | None]]
# Yields the next trials, once the last have finished.
TrialBatches = Iterator[list[Trial]]


def search(found: Findings, run: Run) -> None:
    """Fill `found.results`. Each setting's cost to honest users is known already."""
    for purpose, step in STEPS.items():
        sources = [_new(batches, found) for batches in step(found)]
        while trials := list(dict.fromkeys(trial for batches in sources for trial in next(batches, []))):
            found.results |= zip(trials, run(purpose, trials), strict=True)


def _new(batches: TrialBatches, found: Findings) -> TrialBatches:
    return (new for trials in batches if (new := [trial for trial in trials if trial not in found.results]))


def _yardsticks(found: Findings) -> list[TrialBatches]:
    top = found.levels[-1]

    def batches() -> TrialBatches:
        alone = [Trial(UNDEFENDED, thief) for thief in found.no_query_baselines]
        yield alone + [Trial(setting, thief) for setting in YARDSTICKS for thief in found.thieves_for(setting, top)]
        yield [trial for setting in YARDSTICKS for trial in ladder.climb(found, setting, top)]

    return [batches()]


def _grid(found: Findings) -> list[TrialBatches]:
    settings = [setting for defense in found.contenders for setting in found.settings(defense)]
    trials = [Trial(setting, thief) for setting in settings for thief in found.thieves_for(setting, found.levels[-1])]
    return [iter([[t for t in trials if t.thief.quick or found.options.exhaustive] + fallbacks.proofs(found)])]


def _contests(found: Findings) -> list[TrialBatches]:
    def batches(defense: str) -> TrialBatches:
        for level in sorted(found.levels, key=lambda level: level != MAIN_LEVEL):  # which often settles the others
            if not found.futile(level):
                yield from _contest(found, defense, level)

    return [batches(defense) for defense in found.contenders]


def _contest(found: Findings, defense: str, level: str) -> TrialBatches:
    """Set the slow thieves on a defense's settings while those could still win, from the strongest down."""

    def lost(setting: Setting) -> bool:
        return found.hopeless(setting) or found.broken(setting, level) or found.beaten(setting, level)

    for setting in found.settings(defense):
        for count in (1, 1, 2, None):  # most settings fall to one of the first, and a round has its own cost
            if not lost(setting):
                trials = (Trial(setting, thief) for thief in found.thieves_for(setting, level))
                yield [trial for trial in trials if trial not in found.results][:count]
        if lost(setting) and not any(thief.quick for thief in found.thieves):
            return  # nothing has shown a weaker setting to be better


def _finals(found: Findings) -> list[TrialBatches]:
    return [finals.judge(found, level) for level in found.levels if not found.failures(level)]


def _advice(found: Findings) -> list[TrialBatches]:
    def batches(setting: Setting, level: str) -> TrialBatches:
        if not found.marks(setting):
            yield [Trial(setting, thief) for thief in found.thieves_for(setting, level)]
        yield ladder.climb(found, setting, level)

    advised = [(fallbacks.advised(found, level), level) for level in found.levels if not found.failures(level)]
    advised += [(answer, found.levels[-1])] if (answer := fallbacks.answer(found)[0]) else []
    watchers = (
        s for name in found.contenders for s in found.settings(name) if found.price(s)["defense_watches_accounts"]
    )
    return [*(batches(*pair) for pair in advised), *(_other_accounts(found, s, s in dict(advised)) for s in watchers)]


def _other_accounts(found: Findings, setting: Setting, advised: bool) -> TrialBatches:
    """The best thieves with foreign images, with one account and with ever more. Slow ones meet the advice only."""
    best = (score.thief for other in (setting, found.baseline) for score in found.scores(other, MAIN_LEVEL)[:1])
    thieves = [thief for thief in found.thieves_for(setting, MAIN_LEVEL) if thief.quick and thief.holds == MAIN_LEVEL]
    thieves += [thief for thief in best if advised and thief.family != FINETUNE]
    usual = found.options.min_accounts
    yield [Trial(setting, thief, accounts=1) for thief in thieves if thief.quick and usual > 1]
    last = None
    for accounts in sorted(count for count in found.options.accounts if count > usual):
        if not found.undone(setting, MAIN_LEVEL, last):
            yield [Trial(setting, thief, accounts=(last := accounts)) for thief in thieves]


STEPS: dict[str, Callable[[Findings], list[TrialBatches]]] = {
    "every thief against no defense and labels only": _yardsticks,
    "every probe against every setting": _grid,
    "slow thieves against the settings that could win": _contests,
    "fresh repeats of the finalists": _finals,
    "the advice with other budgets and accounts": _advice,
}
