"""For an owner who cannot prevent a copy, or must serve confidences: the mark, and the best setting that gives them."""

from dataclasses import replace

from ppoison.auditing.findings import (
    LABELS_ONLY,
    MAIN_LEVEL,
    UNDEFENDED,
    Findings,
    Front,
    Score,
    Setting,
    Trial,
    least_noise,
)

PROVED = 1e-6  # the p-value at which a copy counts as proved
_TRIES = 2


def proofs(found: Findings) -> Front:
    """Every mark meets the main kind's best thieves, and the one that proves most meets those of the other kinds."""
    main = MAIN_LEVEL if MAIN_LEVEL in found.levels else found.levels[0]
    yield [trial for mark in _marks(found) for trial in _suspects(found, mark, main)]
    if best := best_mark(found, main):
        yield [trial for level in found.levels for trial in _suspects(found, best, level)]


def proof(found: Findings, mark: Setting, level: str) -> tuple[float, float] | None:
    """The p-value and the score of the copy that is hardest to prove, of those that are as good as the best."""
    if not (suspects := _suspects(found, mark, level)) or not all(map(found.results.get, suspects)):
        return None
    scores = [each for each in found.scores(mark, level) if each.budget is None] + _from_labels(found, mark, level)
    best = max(scores, key=lambda each: each.mean)
    return _weakest([each for each in scores if best.mean - each.mean <= least_noise(each, best)])


def escapes(found: Findings, mark: Setting, level: str) -> list[tuple[Score, float]]:
    """Copies that cannot be proved, with their p-values: one from labels alone, and the best from fewer queries."""
    cheaper = [each for each in found.scores(mark, level) if each.budget and found.is_copy(each)]
    unproved = (
        [(each, p_value) for each in scores if (p_value := _weakest([each])[0]) > PROVED]
        for scores in (_from_labels(found, mark, level), cheaper)
    )
    return [each[0] for each in unproved if each]


def _from_labels(found: Findings, mark: Setting, level: str) -> list[Score]:
    results = ((each.thief, found.results.get(each)) for each in _suspects(found, mark, level) if each.labels)
    return [Score(thief, [r["attacker_acc"]], r["test_size"], results=[r]) for thief, r in results if r]


def _weakest(scores: list[Score]) -> tuple[float, float]:
    # A suspect that cannot be tested, such as a constant one, is not proved.
    tests = [(r.get("proof_p_value"), r.get("proof_score") or 0.0) for each in scores for r in each.results]
    return max(((1.0 if p is None else p, score) for p, score in tests), key=lambda t: (t[0], -t[1]))


def best_mark(found: Findings, level: str) -> Setting | None:
    tested = {mark: test for mark in _marks(found) if (test := proof(found, mark, level))}
    return min(tested, key=lambda mark: (not found.affordable(mark), tested[mark][0], -tested[mark][1]), default=None)


def advised(found: Findings, level: str) -> Setting:
    """The confirmed setting, unless it does not prevent a copy and a mark proves one."""
    chosen = found.confirmed.get(level, UNDEFENDED)
    attempts = filter(None, [*found.bounds(chosen, level), found.alone(level)])
    prevents = chosen != UNDEFENDED and not any(map(found.is_copy, attempts))
    if prevents or not (mark := best_mark(found, level)) or not found.affordable(mark):
        return chosen
    return mark if (proof(found, mark, level) or (1, 0))[0] <= PROVED else chosen


def _marks(found: Findings) -> list[Setting]:
    """Each marking defense's strongest setting within the limits. Or else its weakest, to tell what a proof costs."""
    marks: dict[str, Setting] = {}
    for setting in sorted(filter(found.marks, found.prices), key=lambda each: each.eps):
        if setting.defense not in marks or found.affordable(setting):
            marks[setting.defense] = setting
    return list(marks.values())


def _suspects(found: Findings, mark: Setting, level: str) -> list[Trial]:
    """The best thief on such answers, and the best on labels if that is a copy or as good: labels carry less of a mark.

    They are chosen by their first runs, so that later repeats do not change who they are.
    """

    def best(setting: Setting) -> Score | None:
        scores = (each for each in found.scores(setting, level) if each.budget is None)
        firsts = (replace(each, values=each.values[:1], results=each.results[:1]) for each in scores)
        return min(firsts, key=lambda each: (-each.mean, each.thief.name), default=None)

    labels = best(LABELS_ONLY)
    if found.price(mark)["defense_gives_labels"] or not (plain := best(UNDEFENDED)):
        return [Trial(mark, labels.thief)] if labels else []
    if labels and (found.is_copy(labels) or plain.mean - labels.mean <= least_noise(labels, plain)):
        return [Trial(mark, plain.thief), Trial(mark, labels.thief, labels=True)]
    return [Trial(mark, plain.thief)]


def confidences(found: Findings, level: str) -> Front:
    """Where the advice withholds confidences, settle the most promising settings that give them."""
    if not found.price(advised(found, level))["defense_gives_labels"]:
        return
    for _ in range(_TRIES):
        if not (ranked := _confident(found, level)):
            return
        if settled := best_with_confidences(found, level):
            own = found.bounds(settled, level)[0]
            if _floor(found, settled, level) - _floor(found, ranked[0], level) <= least_noise(own, own):
                return
        yield _owed(found, ranked[0], level)


def best_with_confidences(found: Findings, level: str) -> Setting | None:
    """Of the settings that give a probability and met every thief who could raise their worst case.

    There is none if a job failed against one that looked better.
    """
    for setting in _confident(found, level):
        owed = _owed(found, setting, level)
        if any(trial in found.results and not found.results[trial] for trial in owed):
            return None
        if all(map(found.results.get, owed)) and found.bounds(setting, level):
            return setting
    return None


def _confident(found: Findings, level: str) -> list[Setting]:
    """The lowest worst case so far comes first, and of equals the one whose answers are truest."""
    own = [*found.standing(level), *(each for defense in found.contenders for each in found.settings(defense)[:1])]
    own = [each for each in own if not (found.price(each)["defense_gives_labels"] or found.marks(each))]
    own = [each for each in own if not any(map(found.below_chance, found.bounds(each, level)[:1]))]
    return sorted(own, key=lambda each: (_floor(found, each, level), found.price(each)["l1_test"]))


def _floor(found: Findings, setting: Setting, level: str) -> float:
    """What its worst case is expected to be at least: that of labels only, unless it has been shown to be lower."""
    known = found.bounds(setting, level)[:1]
    if setting not in found.standing(level):
        known += found.scores(LABELS_ONLY, level)[:1]
    return max((each.mean for each in known), default=1.0)


def _owed(found: Findings, setting: Setting, level: str) -> list[Trial]:
    """A thief who with no defense at all gets no more than the worst case so far cannot raise it."""
    worst = max((each.mean + least_noise(each, each) / 2 for each in found.bounds(setting, level)), default=0.0)
    plain = {each.thief: each.mean for each in reversed(found.scores(UNDEFENDED, level))}
    return [Trial(setting, each) for each in found.thieves_for(setting, level) if plain.get(each, 1.0) > worst]
