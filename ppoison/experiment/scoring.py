"""Scores victim, defender and attacker on the same test set."""

import torch
from torch import Tensor, nn
from torchmetrics.classification import MulticlassStatScores

from ppoison.api.server import Server
from ppoison.data import Split
from ppoison.data.images import to_float
from ppoison.runtime.console import progress


@torch.no_grad()
def score(server: Server, attacker: nn.Module, test: Split) -> dict[str, float]:
    """Accuracies as fractions, and the answers' distortion. Fidelity is agreement with the clean victim."""
    labels, done = torch.empty(3, len(test.images), dtype=torch.int64), 0
    with progress("scoring", len(test.images), "image") as bar:
        for pixels in test.images.batches(server.device, server.batch_size(test.images.shape)):
            x = to_float(pixels)
            outputs = (*server.respond(x), attacker(x).cpu())
            labels[:, done : done + len(x)] = torch.stack([output.argmax(1) for output in outputs])
            done += len(x)
            bar.update(len(x))
    victim, defender, stolen = labels
    classes = outputs[0].shape[1]
    return {
        "victim_acc": agreement(victim, test.labels, classes),
        "defender_acc": agreement(defender, test.labels, classes),
        "attacker_acc": agreement(stolen, test.labels, classes),
        "fidelity": agreement(stolen, victim, classes),
        **server.means("test"),
        "test_size": server.count,
    }


def agreement(labels: Tensor, reference: Tensor, classes: int) -> float:
    """The exact share of equal labels. One rank counts them all, so nothing is synchronised."""
    counts = MulticlassStatScores(classes, average="micro", sync_on_compute=False)
    counts.update(labels, reference)
    hits, *_, total = counts.compute().tolist()
    return hits / total


def balanced_accuracy(labels: Tensor, truth: Tensor) -> float:
    """The mean recall of the classes that have images."""
    counts = truth.bincount()
    hits = truth[labels == truth].bincount(minlength=len(counts))
    return float((hits.double() / counts)[counts > 0].mean())


def mean_l1(targets: Tensor, clean: Tensor) -> float:
    return float((targets.double() - clean).abs().sum(1).mean())
