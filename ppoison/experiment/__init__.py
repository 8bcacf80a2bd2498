"""One experiment, from top to bottom.

dataset ─► victim ─┐
      surrogate ─► defense ─► black box ◄─► attack ◄─ queries
                                 │            │ transfer set
                                 │         recovery
                                 │            ▼
                                 │         attacker
                                 ▼            ▼
                              utility      accuracy, fidelity
"""

from typing import Any

from ppoison.experiment.cached_training import Fitter
from ppoison.experiment.facts import declared
from ppoison.experiment.plan import Plan
from ppoison.experiment.scoring import mean_l1, score
from ppoison.experiment.stages import Stages

STOPS = ("victim", "defense", "transfer")


def run(plan: Plan, fitter: Fitter, until: str | None = None) -> dict[str, Any]:
    """The experiment's figures. There are none if it stops early, nor on any DDP rank but the first."""
    stages = Stages(plan, fitter)

    victim = stages.victim()
    if until == "victim":
        return {}
    defender = stages.defend(victim)
    if until == "defense":
        return {}
    theft = stages.attack(defender)
    if until == "transfer":
        return {}
    targets = stages.recover(theft.transfer)
    attacker = stages.attacker(theft.transfer.images, targets)

    if not fitter.training.team.leads:
        return {}
    fitter.tracker.samples(theft.transfer.images, theft.clean, theft.transfer.answers, plan.data.classes)
    return {
        **score(defender.server(plan.seed, "test"), attacker.network, plan.data.test),
        **theft.facts,
        **defender.facts,
        "l1_targets": mean_l1(targets, theft.clean),
        **declared(plan, changed_answers=not targets.equal(theft.transfer.answers)),
    }
