"""The figures of a thief who needs no API: it has a public model that is given a caption for each class."""

from typing import Any

import torch

from ppoison.data import TransferSet
from ppoison.experiment.cached_training import Fitted, Fitter
from ppoison.experiment.facts import of_thief
from ppoison.experiment.plan import Plan
from ppoison.experiment.scoring import agreement, balanced_accuracy
from ppoison.experiment.stages import Theft

_UNASKED = {"queries_used": 0, "l1_queries": 0.0, "entropy_queries": 0.0}


def figures(plan: Plan, fitter: Fitter, victim: Fitted, model: Fitted) -> dict[str, Any]:
    """The figures of a copy, for a thief whose transfer set is empty."""
    test, classes = plan.data.test, len(plan.data.classes)
    free, own = (fitter.posteriors(network, test.images).argmax(1) for network in (model, victim))
    nothing = torch.empty(0, classes)
    return {
        "attacker_acc": agreement(free, test.labels, classes),
        "fidelity": agreement(free, own, classes),
        "attacker_balanced_acc": balanced_accuracy(free, test.labels),
        **model.facts,
        **of_thief(plan, Theft(TransferSet(plan.pool, nothing), nothing, _UNASKED), nothing),
        "l1_targets": 0.0,
    }
