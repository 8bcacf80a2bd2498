"""What an experiment's parts declare about themselves, as a result records it for the report."""

from typing import Any

from torch import nn

from ppoison.experiment.plan import Plan
from ppoison.models import Victim


def declared(plan: Plan, changed_answers: bool) -> dict[str, Any]:
    """`changed_answers` is whether the recovery did anything to them."""
    defense, attack, recovery = plan.defense.build(surrogate=nn.Identity()), plan.attack.build(), plan.recovery.build()
    retrains = plan.victim_training.target is not Victim
    other_network = plan.attacker.network.arch != plan.victim.network.arch
    return {
        "defense_off": defense.eps == 0 and not retrains,
        "defense_has_strength": bool(defense.eps),
        "defense_retrains": retrains,
        "defense_labels_only": defense.labels_only,
        "thief_keeps": recovery.keeps,
        "thief_informed": recovery.informed and changed_answers,
        "thief_adaptive": attack.trains,
        "thief_subversions": attack.subversions + other_network + (plan.attacker.recipe.optimizer != "sgd"),
    }
