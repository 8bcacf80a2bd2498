"""The test of each mark. All that is computed from the suspect is fixed before the secret is looked at."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.data.images import CPU, Images, to_float
from ppoison.defenses import DAWN, Defense, Watermark
from ppoison.defenses.precision import full_float32
from ppoison.defenses.secret import image_digests
from ppoison.errors import UserError
from ppoison.proof import significance
from ppoison.proof.matching import Untestable, class_order, require_comparable
from ppoison.runtime.console import progress

# An exported file's digest promises a version of the test. Whatever changes a p-value needs a new one beside these.
VERSION = 1
UNFAMILIAR_VERSION = 2  # for a watermark that decides the labels of unfamiliar images

_LEAST_IMAGES, _LEAST_UNFAMILIAR = 200, 50
_RIDGE = 0.1
_TEMPERATURES = (0.35, 0.5, 0.7, 1, 1.5, 2, 3, 4, 8)
_SOFTEN = 1.5
_ROUNDS = 20
_LEAST_P = 1e-300
_TELLING, _PICKED = math.log(0.01), math.log(1e-6)


@dataclass(frozen=True)
class Observed:
    """What the owner knows of N images: digests, the victim's posteriors, and a watermark's φ and ψ."""

    digests: list[bytes]
    clean: Tensor
    phi: Tensor | None = None
    psi: Tensor | None = None
    unfamiliar: Tensor | None = None


@dataclass(frozen=True)
class Proof:
    """The outcome of a test.

    Attributes:
        score: The value that a standard normal number exceeds with the probability `p_value`.
        p_value: The chance, over the secret, that a suspect which was made without it scores as much.
        images: How many different ones were used.
        shows: "probabilities" or "labels".
        agreement: The share of them on which the suspect's top class is the victim's.
        class_order: The suspect's column for each of the victim's classes.
    """

    score: float
    p_value: float
    images: int
    shows: str
    agreement: float
    class_order: list[int]


@torch.no_grad()
@full_float32()
def observe(mark: Defense, victim: Callable[[Tensor], Tensor], images: Images, device: torch.device = CPU) -> Observed:
    """`victim` gives logits."""
    digests, clean, described = list[bytes](), [], []
    with progress("the victim", len(images), "image") as bar:
        for x in map(to_float, images.batches(device)):
            digests += image_digests(x)
            clean.append(victim(x).float().softmax(1).cpu())
            if isinstance(mark, Watermark):
                features = mark.describer(x)
                parts = (mark.phi, mark.psi, mark.is_unfamiliar) if mark.marks_unfamiliar else (mark.phi,)
                described.append([part(features).cpu() for part in parts])
            bar.update(len(x))
    return Observed(digests, torch.cat(clean), *map(torch.cat, zip(*described, strict=True)))


def version_for(reference: Mapping[str, Any] | None) -> int:
    """The version of the test for a mark that was fitted so."""
    return UNFAMILIAR_VERSION if reference and "whitening" in reference else VERSION


def require_images(count: int, classes: int) -> None:
    if count < (least := max(_LEAST_IMAGES, 2 * classes)):
        raise Untestable(f"There are too few images: {count} different ones, and a test needs {least}. Give thousands.")


def prove(mark: Defense, seen: Observed, answers: Tensor) -> Proof:
    """`answers` are the suspect's probabilities (N×K), or its labels as one-hot rows. It may raise `Untestable`."""
    return against(seen, answers)(mark)


def against(seen: Observed, answers: Tensor) -> Callable[[Defense], Proof]:
    """All the work on the suspect. It is not shown the mark, so it cannot depend on the secret."""
    first = {digest: place for place, digest in reversed(list(enumerate(seen.digests)))}
    require_images(len(first), seen.clean.shape[1])
    kept = sorted(first.values())
    clean, answers = seen.clean[kept].double(), answers[kept].double().cpu()
    if not answers.isfinite().all():
        raise Untestable("The suspect gives NaN. Check that it gets its input as it expects (--mean, --std).")
    if seen.phi is not None and seen.psi is not None and seen.unfamiliar is not None:
        return _against_both(clean, answers, seen.phi[kept].double(), seen.psi[kept].double(), seen.unfamiliar[kept])
    order = class_order(clean, answers)
    answers = answers[:, order]
    labels_only = bool(((answers > 0).sum(1) == 1).all())
    top, own = clean.argmax(1), answers.argmax(1)
    directions = [] if seen.phi is None else _directions(seen.phi[kept].double(), clean, answers, labels_only)
    differs = (top != own).nonzero()[:, 0]

    def proof(mark: Defense) -> Proof:
        if isinstance(mark, Watermark):
            log_p = significance.log_p_of_best_blend(directions, mark.pattern.cpu()) if directions else 0.0
        elif isinstance(mark, DAWN):
            # Wherever the suspect departs from the victim, the secret chose that very label with a known chance.
            digests, classes = [seen.digests[kept[place]] for place in differs.tolist()], clean.shape[1]
            hits = int((mark.served(digests, top[differs], classes) == own[differs]).sum()) if digests else 0
            log_p = significance.log_p_of_hits(hits, len(digests), mark.strength / (classes - 1))
            if log_p < _TELLING:
                _require_unpicked(mark, [seen.digests[place] for place in kept], top, classes)
        else:
            raise UserError(f"{type(mark).__name__} leaves no mark to test for. Use defense=watermark or dawn.")
        score = significance.score_of(log_p) if log_p else 0.0
        p_value, agreement = max(_LEAST_P, math.exp(log_p)), 1 - len(differs) / len(kept)
        shows = "labels" if labels_only else "probabilities"
        return Proof(
            max(score, 0.0) if isinstance(mark, DAWN) else score, p_value, len(kept), shows, agreement, order.tolist()
        )

    return proof


def _against_both(
    clean: Tensor, answers: Tensor, phi: Tensor, psi: Tensor, unfamiliar: Tensor
) -> Callable[[Any], Proof]:
    """Version 2, which also looks for V in the suspect's answers to unfamiliar images.

    A copy that learnt mostly such labels agrees little with the victim, so its classes may be matched wrongly or not
    at all. The order in which they come is therefore always tried, and a second order doubles the p-value.
    """
    require_comparable(clean, answers)
    orders = [torch.arange(clean.shape[1])]
    with suppress(Untestable):
        rows = ~unfamiliar if (~unfamiliar).sum() >= _LEAST_UNFAMILIAR else torch.ones_like(unfamiliar)
        matched = class_order(clean[rows], answers[rows])
        orders += [] if matched.equal(orders[0]) else [matched]
    labels_only = bool(((answers > 0).sum(1) == 1).all())

    def estimates(ordered: Tensor) -> list[list[Tensor]]:
        of_w = _directions(phi, clean, ordered, labels_only)
        if unfamiliar.sum() < _LEAST_UNFAMILIAR:
            return [of_w, []]
        return [of_w, _directions(psi[unfamiliar], clean[unfamiliar], ordered[unfamiliar], labels_only)]

    found = [estimates(answers[:, order]) for order in orders]

    def proof(mark: Watermark) -> Proof:
        patterns = mark.pattern.cpu(), mark.label_pattern.cpu()
        log_ps = [significance.log_p_of_both(list(zip(pair, patterns, strict=True))) for pair in found]
        order, log_p = orders[log_ps.index(min(log_ps))], min(0.0, min(log_ps) + math.log(len(orders)))
        agreement = float((answers[:, order].argmax(1) == clean.argmax(1)).double().mean())
        score, shows = significance.score_of(log_p) if log_p else 0.0, "labels" if labels_only else "probabilities"
        return Proof(score, max(_LEAST_P, math.exp(log_p)), len(clean), shows, agreement, order.tolist())

    return proof


def _require_unpicked(mark: DAWN, digests: list[bytes], top: Tensor, classes: int) -> None:
    """On images that were picked for their wrong labels, any model's own mistakes match far more often."""
    marked = int((mark.served(digests, top, classes) != top).sum())
    if significance.log_p_of_hits(marked, len(digests), mark.strength) < _PICKED:
        raise Untestable(
            f"{marked:,} of the {len(digests):,} images got a wrong label, far more than the share {mark.strength:g}. "
            "On images that the key picked, an innocent model can look guilty. Give all the queries that you answered."
        )


def _directions(phi: Tensor, clean: Tensor, answers: Tensor, labels_only: bool) -> list[Tensor]:
    """Estimates of W (d×K): one from the suspect's likely classes, and one from all its logits if it shows them."""
    ours = _centred_logs(clean)
    if labels_only:
        residuals = [_beyond_the_victim(answers, ours)]
    else:
        theirs = _centred_logs(answers)
        alike = (theirs * ours.norm() / theirs.norm() / _SOFTEN).softmax(1)
        scale = (theirs * ours).sum() / ours.square().sum()
        residuals = [_beyond_the_victim(alike, ours), F.normalize(theirs - scale * ours)]
    phi = phi - phi.mean(0)
    gram = phi.T @ phi
    gram += _RIDGE * gram.diagonal().mean().clamp(min=1e-12) * torch.eye(len(gram))
    estimates = [torch.linalg.solve(gram, phi.T @ residual) for residual in residuals]
    return [_evened(estimate) for estimate in estimates if estimate.any()]


def _centred_logs(probabilities: Tensor) -> Tensor:
    """A zero stands for less than the least that is shown."""
    logs = probabilities.clamp(min=float(probabilities[probabilities > 0].min()) / 2).log()
    return logs - logs.mean(1, keepdim=True)


def _beyond_the_victim(answers: Tensor, logits: Tensor) -> Tensor:
    """The answers less the victim's, at the temperature and with the classes' shares that fit them best."""
    logits = logits / min(_TEMPERATURES, key=lambda each: float((answers - (logits / each).softmax(1)).square().sum()))
    for _ in range(_ROUNDS):
        logits = logits + ((answers.sum(0) + 1) / (logits.softmax(1).sum(0) + 1)).log()
    return answers - logits.softmax(1)


def _evened(estimate: Tensor) -> Tensor:
    """A copy's own errors gather in a few rows and directions, and the mark is spread evenly. So all count alike."""
    left, sizes, right = torch.linalg.svd(F.normalize(estimate), full_matrices=False)
    real = sizes > 1e-6 * sizes[0]
    return left[:, real] @ right[real]
