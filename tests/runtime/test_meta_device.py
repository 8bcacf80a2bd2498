"""What can be checked of GPU code without a GPU.

Torch's meta device holds no values. So it raises where a tensor was left on the CPU, and where code reads a
value back, which would make a GPU wait.
"""

import pytest
import torch
from contracts import PROMISES, make, queries
from networks import residual

from ppoison.data import TensorImages
from ppoison.data.augment import AUGMENTATIONS
from ppoison.defenses import MAD
from ppoison.models import Attacker, Misinformer, NetworkSpec, Recipe, Victim

META = torch.device("meta")


@pytest.mark.parametrize("classes", [10, 12])  # MAD-argmax's two searches
@pytest.mark.parametrize("case", [case for case in PROMISES if case != "modelguard_s"])  # it searches on the CPU
def test_a_defense_stays_on_its_device(case, classes):
    x, y = (each.to(META) for each in queries(classes))
    answers = make(case, 0.5, classes).to(META)(x, y)
    assert (answers.device, answers.shape) == (META, y.shape)


def test_the_full_jacobian_of_convolutions_stays_on_its_device():
    network, x, y = (each.to(META) for each in residual())
    assert MAD(network, jacobian="full")(x, y).device == META


@pytest.mark.parametrize("augment", AUGMENTATIONS)
@pytest.mark.parametrize("kind", [Victim, Attacker, Misinformer])
def test_a_training_step_stays_on_its_device(kind, augment):
    learner = kind(NetworkSpec("lenet", (1, 28, 28), 10).blank(), Recipe(batch_size=4, augment=augment)).to(META)
    images = TensorImages(torch.zeros(8, 1, 28, 28, dtype=torch.uint8))
    targets = torch.full((8, 10), 0.1) if kind is Attacker else torch.arange(8)
    learner.loss(*next(learner.data(images, targets, 0).epoch(0, META))).backward()
    assert {each.grad.device for each in learner.parameters()} == {META}
