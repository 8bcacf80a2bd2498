"""Which of a suspect's classes is which of the victim's. No secret has a say in it, so the tests stay exact."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.errors import UserError
from ppoison.store.hashing import generator

_SURE = 3  # standard errors


class Untestable(UserError):
    """No p-value would mean anything for this suspect, or for these images."""


def require_comparable(clean: Tensor, answers: Tensor) -> None:
    """Raise unless the suspect has as many classes as the victim, and uses more than one."""
    classes, own = clean.shape[1], answers.argmax(1)
    if answers.shape[1] != classes:
        raise Untestable(
            f"The suspect has {answers.shape[1]} classes, and the victim {classes}. If it has others besides, give a "
            "table of its answers with just the columns of yours."
        )
    if len(own.unique()) == 1:
        raise Untestable(
            "The suspect gives every image the same class, so it shows nothing. Check that it gets its input as it "
            "expects (--mean, --std), and give images of all your classes."
        )


def class_order(clean: Tensor, answers: Tensor) -> Tensor:
    """For each of the victim's classes, the suspect's column. Both give probabilities (N×K) for the same images."""
    (count, classes), labels, own = clean.shape, clean.argmax(1), answers.argmax(1)
    require_comparable(clean, answers)
    same, order = torch.arange(classes), _paired(clean, answers)
    gained, lost = (int(((a[labels] == own) & (b[labels] != own)).sum()) for a, b in ((order, same), (same, order)))
    order = order if gained - lost > _SURE * math.sqrt(gained + lost) else same
    # The best of all orders fits something by luck. Answers to the wrong images show how much.
    shuffled = answers[torch.randperm(count, generator=generator("matching"))]
    luck = float((_paired(clean, shuffled)[labels] == shuffled.argmax(1)).double().mean())
    luck = max(luck, float((order[labels] == shuffled.argmax(1)).double().mean()))
    if (agreement := float((order[labels] == own).double().mean())) <= luck + _SURE * math.sqrt(
        luck * (1 - luck) / count
    ):
        raise Untestable(
            f"In the best order of its classes the suspect agrees with the victim on {agreement:.1%} of the images, "
            f"and luck gives {luck:.1%}. It has other classes, takes its input in another form (--mean, --std), or "
            "its answers are not in the order of the images."
        )
    return order


def _paired(clean: Tensor, answers: Tensor) -> Tensor:
    """The columns that correlate best are paired first."""
    ours, theirs = (F.normalize(each - each.mean(0), dim=0) for each in (clean, answers))
    classes = clean.shape[1]
    likeness, order = ours.T @ theirs, torch.empty(classes, dtype=torch.int64)
    for _ in range(classes):
        row, column = divmod(int(likeness.argmax()), classes)
        order[row], likeness[row], likeness[:, column] = column, -2, -2
    return order
