"""Whether the victim works at all. No figure about its theft means anything otherwise."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ppoison.data import Split
from ppoison.models import Network, predict

_SAMPLE = 256
_SCALINGS = (
    ([0], [1]),
    ([0], [0.003922]),
    ([0.5], [0.5]),
    ([0.1307], [0.3081]),
    ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
)
_GAIN = 0.1  # by which another order of the classes must raise the accuracy


def doubt(predicted: Tensor, labels: Tensor, classes: Sequence[str], *, brought: bool) -> str | None:
    """What is wrong, with the likely causes. `brought` is whether the user trained it."""
    count = len(labels)
    accuracy, chance = float((predicted == labels).double().mean()), int(labels.bincount().max()) / count
    if brought:
        order = best_order(predicted, labels, len(classes))
        reordered = float((order[predicted] == labels).double().mean())
        # The best of all orders fits about one image of each class by luck.
        if reordered > max(accuracy + _GAIN, 0.5, chance + _GAIN + len(classes) / count):
            override = "dataset.classes=" + json.dumps(
                [classes[k] for k in order], ensure_ascii=False, separators=(",", ":")
            )
            return (
                f"The victim scores {accuracy:.1%}, but {reordered:.1%} with its classes in another order. It was "
                f"probably trained with that one. To use it, add {shlex.quote(override)}"
            )
    if accuracy > chance + max(2 * math.sqrt(chance * (1 - chance) / count), min(0.1, chance)) or accuracy > 0.9:
        return None
    causes = (
        "victim.mean and victim.std (for pixels from 0 to 255 they are 0 and 0.003922), dataset.size, "
        "dataset.channels, dataset.fit, the order in dataset.classes, and that the checkpoint is of this data"
        if brought
        else "the labels, victim.epochs and victim.lr"
    )
    return f"The victim scores {accuracy:.1%}, near chance ({chance:.1%}), so no figure means much. Check {causes}."


def scalings(victim: Network, test: Split) -> dict[str, float]:
    """The victim's accuracy on a sample: as it is, under "", and with each of the usual scalings of its input."""
    sample = test.subset(test.images.sample(_SAMPLE, "scalings").indices)
    accuracies, channels = {}, victim.mean.shape[1]
    for mean, std in [(None, None), *(each for each in _SCALINGS if len(each[0]) <= channels)]:
        network = victim
        if mean and std:
            network = Network(victim.body, mean * (channels // len(mean)), std * (channels // len(std)), victim.outputs)
            network.to(victim.mean.device).channels_last = victim.channels_last
        name = f"victim.mean={mean} victim.std={std}".replace(", ", ",") if mean else ""
        accuracies[name] = float((predict(network, sample.images).argmax(1) == sample.labels).double().mean())
    return accuracies | {"count": len(sample.labels)}


def better_scaling(tried: Mapping[str, float]) -> str | None:
    """A warning, if one of `scalings` does clearly better than the user's."""
    best = max((name for name in tried if name != "count"), key=tried.__getitem__)
    if tried[best] - tried[""] < max(0.05, 1.2 / math.sqrt(tried["count"])):
        return None
    return (
        f"On a sample the victim scores {tried['']:.1%}, but {tried[best]:.1%} with its input scaled in another way. "
        f"Set the normalisation of its training, which may be {best}"
    )


def best_order(predicted: Tensor, labels: Tensor, classes: int) -> Tensor:
    """For each of the victim's outputs, the class that it seems to stand for. The clearest pairs are matched first."""
    pairs, counts = (predicted * classes + labels).unique(return_counts=True)
    order: dict[int, int] = {}
    taken: set[int] = set()
    for output, label in (
        divmod(pair, classes) for pair in pairs[counts.argsort(descending=True, stable=True)].tolist()
    ):
        if output not in order and label not in taken:
            order[output] = label
            taken.add(label)
    spare = (label for label in range(classes) if label not in taken)
    return torch.tensor([order[output] if output in order else next(spare) for output in range(classes)])
