"""Answers that say nothing of the victim, yet look like those that an account got before its alarm.

An answer's shape is its sorted log-probabilities, with the classes left out. A decoy takes its shape from the account's
last true answers, which the account already has, so its confidence does not jump at the alarm. The secret and the
image's digest choose the rest, so an image that is sent again gets the same decoy.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.defenses.secret import Secret, image_digests

_KEPT, _RANKS = 32, 16  # bounds on an account's memory: its shapes, and the ranks in each
_JITTER = 0.1  # of each gap between two ranks, so that no decoy repeats the numbers of a true answer
_FLOOR = 1e-37


def remember(shapes: Tensor | None, answers: Tensor) -> Tensor:
    """An account's latest shapes, after these answers (B×K)."""
    ordered = answers[-_KEPT:].cpu().float().nan_to_num().sort(1, descending=True).values
    new = ordered[:, _ranks(answers.shape[1])].clamp(min=_FLOOR).log()
    return new if shapes is None or shapes.shape[1] != new.shape[1] else torch.cat([shapes, new])[-_KEPT:].clone()


def draw(secret: Secret, x: Tensor, classes: int, shapes: Tensor | None = None) -> Tensor:
    """B×K decoys, in float64 on the CPU. With no `shapes`, their confidence is that of a typical classifier."""
    ranks = _ranks(classes)
    if shapes is None or not len(shapes) or shapes.shape[1] != len(ranks):
        shapes = _typical(ranks)
    shapes = shapes.cpu().double()
    shapes = shapes[(shapes[:, 0] - shapes[:, 1]).argsort(stable=True)]
    numbers = torch.stack([secret.uniform(b"decoy" + digest, 2 * classes) for digest in image_digests(x)])
    place, jitter, order = numbers.split([1, classes - 1, classes], 1)
    chosen = _between(shapes, place[:, 0] * (len(shapes) - 1))
    gaps = (-chosen.diff() / ranks.diff()).repeat_interleave(ranks.diff(), 1)
    logits = -(gaps * (_JITTER * torch.special.ndtri(jitter)).exp()).cumsum(1)
    ordered = torch.cat([torch.zeros_like(place), logits], 1).softmax(1)
    return ordered.gather(1, order.argsort(1))


def _ranks(classes: int) -> Tensor:
    """Those that a shape holds: all of a few classes, and of many the first ones and then ever fewer."""
    if classes <= _RANKS:
        return torch.arange(classes)
    skipped = torch.logspace(0, math.log10(classes - _RANKS + 1), _RANKS // 2).round().long() - 1
    return torch.arange(_RANKS) + F.pad(skipped, (_RANKS // 2, 0))


def _typical(ranks: Tensor) -> Tensor:
    """From nearly a tie to a lead of 12 in the logits, with a tail that falls as a power of the rank."""
    leads = 12 * torch.linspace(0.001, 1, _KEPT).sqrt()[:, None]
    return torch.where(ranks > 0, -leads - 2.5 * ranks.clamp(min=1).log(), 0)


def _between(rows: Tensor, places: Tensor) -> Tensor:
    return torch.lerp(rows[places.floor().long()], rows[places.ceil().long()], places.frac()[:, None])
