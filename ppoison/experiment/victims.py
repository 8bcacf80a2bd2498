"""The victim that is served: trained here, or brought by the user."""

from dataclasses import replace

from ppoison.experiment.cached_training import Fitted, Fitter
from ppoison.experiment.plan import Plan
from ppoison.models import Victim
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.tracking import Tracker


def served(plan: Plan, fitter: Fitter) -> Fitted:
    if path := plan.victim_checkpoint:
        network, weights = plan.victim.network.trained(path)
        return fitter.adopt(network, plan.victim, weights)
    data, learner = (plan.data.train.images, plan.data.train.labels), plan.victim_training
    return fitter.fit(
        "victim", plan.victim, learner, plan.victim_seed, _key(plan), lambda: data, outliers=plan.outliers
    )


def plain(plan: Plan, fitter: Fitter) -> Fitted | None:
    """For a defense that retrains the victim, the one that it replaces, against which its cost is measured.

    Ask before `served`. A cache that holds only the retrained victim, as an earlier release left it, trains nothing
    for a command that names no thief.
    """
    ordinary = replace(plan, victim_training=Part(Victim), outliers=None)
    ours, theirs = (fitter.has("victim", p.victim, p.victim_training, p.victim_seed, _key(p)) for p in (plan, ordinary))
    if ours and not theirs and not plan.thief:
        say_once("honest_loss is left out: it needs the plain victim. Train that with defense=none until=victim.")
        return None
    victim = served(ordinary, replace(fitter, tracker=Tracker()))
    fitter.cache.events["plain victim"] = fitter.cache.events.pop("victim")
    return victim


def _key(plan: Plan) -> list[str | None]:
    return [plan.data.train.fingerprint, plan.outliers.fingerprint if plan.outliers else None]
