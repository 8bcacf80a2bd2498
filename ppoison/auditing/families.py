"""Which families of thieves are worth running: those that come near the best against the undefended model."""

from collections.abc import Sequence
from dataclasses import replace

from ppoison.auditing.findings import PROBE, UNDEFENDED, Findings, Front, Score, Thief, Trial, least_noise

SAMPLE = 1000  # the test images that score a brief trial, where there are over twice as many
# A family's standing can differ between images of another kind and those of the victim's own.
_SIDES = {"other images": ("foreign", "nothing"), "images like yours": ("seeds", "plenty")}
_HOPELESS = 1 / 3  # of the best gain over chance, after one epoch
_NEAR = 0.05


def scout(found: Findings) -> Front:
    """Take the other families out of `found.thieves` and `found.loners`."""
    first = next(filter(None, (_scouts(found, side) for side in _SIDES.values())), [])
    glimpses = [each if each.thief.family == PROBE else replace(each, brief=True) for each in first]
    yield glimpses
    scores = _scores(found, glimpses)
    for score in scores[1:]:
        best, gain = scores[0], score.mean - found.chance
        if not found.near_chance(best) and gain < _HOPELESS * (best.mean - found.chance):
            epoch = "" if score.thief.family == PROBE else " after one epoch"
            _drop(found, score, best, sum(_SIDES.values(), ()), epoch, "")

    trials = {name: _scouts(found, side) for name, side in _SIDES.items()}
    yield [trial for each in trials.values() for trial in each]
    for name, side in _SIDES.items():
        scores = _scores(found, trials[name])
        for score in scores[1:]:
            if scores[0].mean - score.mean > max(_NEAR, least_noise(score, scores[0])):
                _drop(found, score, scores[0], side, "", f" for thieves with {name}")


def _scouts(found: Findings, side: Sequence[str]) -> list[Trial]:
    """Each family's first thief, of the first kind in which families compete."""
    # A probe's cost lies in the images that it embeds, and the test set's may be most of those.
    sampled = found.price(UNDEFENDED)["test_size"] > 2 * SAMPLE
    for level in side:
        firsts: dict[str, Thief] = {}
        for thief in found.thieves_for(UNDEFENDED, level):
            if thief.holds == level:
                firsts.setdefault(thief.family, thief)
        if len(firsts) > 1:
            return [Trial(UNDEFENDED, each, brief=sampled and each.family == PROBE) for each in firsts.values()]
    return []


def _scores(found: Findings, trials: Sequence[Trial]) -> list[Score]:
    """Best first. A family whose scout failed has none, and so stays."""
    done = ((trial.thief, result) for trial in trials if (result := found.results[trial]))
    return sorted((Score(thief, [r["attacker_acc"]], r["test_size"]) for thief, r in done), key=lambda s: -s.mean)


def _drop(found: Findings, score: Score, best: Score, levels: Sequence[str], when: str, scope: str) -> None:
    """A kind of thief that no other family has keeps this one."""

    def kept(thieves: Sequence[Thief]) -> list[Thief]:
        covered = {each.holds for each in thieves if each.family != score.thief.family and each.holds in levels}
        return [each for each in thieves if each.family != score.thief.family or each.holds not in covered]

    found.thieves, found.loners = kept(found.thieves), kept(found.loners)
    found.spared.append(
        f"The {score.thief.family} family is skipped{scope}: with no defense, {score.thief.name} got "
        f"{score.mean:.1%}{when}, and {best.thief.name} {best.mean:.1%}. audit.thieves can name its thieves."
    )
