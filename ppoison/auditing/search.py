"""Which jobs the audit runs, round by round. The rounds are the same under any launcher."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from ppoison.auditing.findings import LABELS_ONLY, UNDEFENDED, Findings, Result, Setting, Trial, least_noise, noise

# Runs trials side by side, and gives each one's result, or None. The text says what they are for.
Run = Callable[[str, Sequence[Trial]], Sequence[Result | None]]

MAIN_LEVEL = "foreign"  # the thief whom anyone can be
_CLOSE = 1.5  # a gap of up to this many times the noise is worth more seeds


def search(found: Findings, run: Run) -> None:
    """Fill `found.results`. Every setting has its price already."""

    def rounds(purpose: str, fronts: Iterable[Iterator[list[Trial]]]) -> None:
        """Each front names its next trials once it has seen the results of its last."""
        fronts = list(fronts)
        while trials := list(dict.fromkeys(trial for front in fronts for trial in next(_new(front, found), []))):
            found.results |= zip(trials, run(purpose, trials), strict=True)

    everything = [UNDEFENDED, LABELS_ONLY]
    if found.options.exhaustive:
        everything += [setting for defense in found.contenders for setting in found.settings(defense)]
    top = found.levels[-1]
    rounds(
        "yardsticks", [iter([[Trial(each, thief) for each in everything for thief in found.thieves_for(each, top)]])]
    )
    # What the first thieves find often settles the case for those who hold more.
    for level in sorted(found.levels, key=lambda level: level != MAIN_LEVEL):
        rounds(f"thieves with {level}", [_contest(found, defense, level) for defense in found.contenders])
    rounds("finalists", [_more_seeds(found, level) for level in found.levels])
    if MAIN_LEVEL in found.levels:
        running = (each for each in found.standing(MAIN_LEVEL) if not found.beaten(each, MAIN_LEVEL))
        watchers = (each for each in running if found.price(each)["defense_watches_accounts"])
        rounds("accounts", [_more_accounts(found, setting) for setting in watchers])


def _new(front: Iterator[list[Trial]], found: Findings) -> Iterator[list[Trial]]:
    return (new for trials in front if (new := [each for each in trials if each not in found.results]))


def _contest(found: Findings, defense: str, level: str) -> Iterator[list[Trial]]:
    """Try a defense from its strongest setting down. Once one is broken or beaten, the weaker ones are spared."""
    for setting in found.settings(defense):
        thieves = found.thieves_for(setting, level)
        hopeless = found.baseline == LABELS_ONLY and found.gives_labels_away(setting)
        if hopeless:  # it is no better than labels only; all that is left to learn is how much worse
            thieves = [each for each in thieves if each.holds == level and each.needs == "probabilities"][:2]
        for thief in thieves:
            if found.broken(setting, level) or found.beaten(setting, level):
                return
            yield [Trial(setting, thief)]
        if hopeless or found.broken(setting, level) or found.beaten(setting, level):
            return


def _more_seeds(found: Findings, level: str) -> Iterator[list[Trial]]:
    """Repeat the best thief on each side of every close call, until the best is one who has all its seeds."""
    while True:
        standing = found.standing(level)
        pairs = [(each, found.baseline) for each in standing[:2] if not found.beaten(each, level)]
        pairs += [(standing[0] if standing else found.baseline, UNDEFENDED)]
        pairs += [(standing[0], standing[1])] if len(standing) > 1 else []
        trials = [
            Trial(setting, found.scores(setting, level)[0].thief, repeat)
            for pair in pairs
            if _is_close(found, level, *pair)
            for setting in pair
            for repeat in range(1, found.options.seeds)
        ]
        if all(trial in found.results for trial in trials):
            return
        yield trials


def _is_close(found: Findings, level: str, better: Setting, worse: Setting) -> bool:
    low, high = found.worst(better, level), found.worst(worse, level)
    return bool(low and high and least_noise(low, high) < high.mean - low.mean <= _CLOSE * noise(low, high))


def _more_accounts(found: Findings, setting: Setting) -> Iterator[list[Trial]]:
    """With a few, the best thief so far does best; with more, the plainest wary one; at last, any thief at all."""
    wary = (each for each in found.thieves_for(setting, MAIN_LEVEL) if each.needs == "accounts")
    best = (score.thief for each in (setting, found.baseline) if (score := found.worst(each, MAIN_LEVEL)))
    thieves = list(dict.fromkeys([*islice(wary, 1), *best]))
    for accounts in sorted(found.options.accounts):
        yield [Trial(setting, thief, accounts=accounts) for thief in thieves]
        if found.undone(setting, MAIN_LEVEL, accounts):
            return
