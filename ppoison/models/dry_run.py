"""Tries a user's network on real images, at the batch sizes that it will meet, before any training."""

from dataclasses import replace

import torch
import torch.nn.functional as F

from ppoison.data import Images, Split
from ppoison.data.images import inference_batch, to_float
from ppoison.defenses.outputs import kind_of, unsteadiness
from ppoison.errors import RuledOut, UserError, last_line
from ppoison.models import own_weights
from ppoison.models.learners import Learner
from ppoison.models.network import Network, NetworkSpec, about
from ppoison.runtime.console import say_once
from ppoison.store.hashing import seeded

_FAILURES = (RuntimeError, ValueError, IndexError, AssertionError, TypeError, NotImplementedError)
_STEP = 16  # a trial step takes at most this many images; a larger batch is checked for its memory alone


def without_own_weights(spec: NetworkSpec) -> NetworkSpec:
    """For a surrogate or an attacker, which must not start out as the victim."""
    share = own_weights.fixed_share(spec.blank(0), spec.blank(1))
    if share == 1:
        say_once(f"{spec.name} loads its own weights, or fixes its own seed. Every role but the victim draws new ones.")
    elif share:
        say_once(
            f"Warning: {spec.name} loads some weights by itself, and the thief's copy starts from them. That is right "
            "for public pretrained weights. If they are the victim's, the figures are wrong: set attacker.arch."
        )
    return replace(spec, renew=share == 1)


@torch.no_grad()
def in_use(spec: NetworkSpec, network: Network, images: Images, *, trained: bool) -> str:
    """Raise unless it answers every batch, and say which kind of scores it gives."""
    x = to_float(images.subset(torch.arange(inference_batch(images.shape)) % len(images)).load())
    with seeded():
        logits = {size: _answers(spec, network, x[:size]) for size in dict.fromkeys([len(x), 1, min(3, len(x))])}
        if not logits[len(x)].isfinite().all():
            raise UserError(f"{spec.name} gives NaN or infinity on the test images. Check its weights, mean and std.")
        if warning := unsteadiness(network, x[:3]):
            say_once(f"Warning: {warning.replace('The network', spec.name, 1)}")
        elif (logits[1].softmax(1) - logits[len(x)][:1].softmax(1)).abs().max() > 0.02:
            say_once(
                f"Warning: {spec.name} answers an image differently alone and in a batch, so the figures depend on "
                "how queries are batched. Look for BatchNorm in training mode, or a softmax over dim=0."
            )
        with about(spec.name):
            return spec.outputs or kind_of(network.raw, x[:64], trained=trained)


def in_training(spec: NetworkSpec, images: Images, batch_size: int) -> None:
    """Raise unless it can learn from a batch."""
    network = spec.blank().train()
    x = to_float(images.subset(torch.arange(min(_STEP, batch_size)) % len(images)).load())
    with seeded():
        logits = _answers(spec, network, x)
        try:
            F.cross_entropy(logits, torch.zeros(len(x), dtype=torch.int64)).backward()
        except _FAILURES as error:
            raise UserError(f"{spec.name} cannot be trained ({last_line(error)}). Correct its forward pass.") from error


def one_step(learner: Learner, split: Split, defense: str) -> None:
    """Raise unless a defense's own way of training can take a step with this network."""
    batch = split.subset(torch.arange(2) % len(split.labels))
    try:
        with seeded():
            learner.data(batch.images, batch.labels, 0)
            optimizer = learner.train().make_optimizer()
            learner.loss(to_float(batch.images.load()), batch.labels).backward()
            optimizer.step()
    except (*_FAILURES, AttributeError) as error:
        raise RuledOut(
            f"defense={defense} cannot take a training step with this victim ({last_line(error)}). Opacus, on which "
            "DP-SGD runs, supports only some layers: choose another victim.arch."
        ) from error


def _answers(spec: NetworkSpec, network: Network, x: torch.Tensor) -> torch.Tensor:
    try:
        logits = network(x)
    except _FAILURES as error:
        raise UserError(
            f"{spec.name} fails on a batch of {len(x)} ({last_line(error)}). It must take any size."
        ) from error
    if logits.shape != (len(x), spec.classes):
        raise UserError(f"{spec.name} gives {tuple(logits.shape)} for a batch of {len(x)}. It must take any size.")
    return logits
