"""`jacobian=full` where the gradients of all classes do not fit in memory at once."""

import weakref

import pytest
import torch
from networks import EXTRAS, residual
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ppoison.defenses import mad_jacobian
from ppoison.defenses.mad_jacobian import logit_gram


class Allocations(TorchDispatchMode):
    """Counts the bytes of the tensors that are alive, on any device. Beyond `limit`, memory runs out."""

    def __init__(self, limit=float("inf")):
        super().__init__()
        self.limit, self.now, self.peak, self.failures, self.seen = limit, 0, 0, 0, weakref.WeakSet()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(output) if torch.is_tensor(leaf)):
            if storage not in self.seen:
                if self.now + storage.nbytes() > self.limit:
                    self.failures += 1
                    raise torch.OutOfMemoryError("out of memory")
                self.seen.add(storage)
                self.now += storage.nbytes()
                weakref.finalize(storage, self.free, storage.nbytes())
        self.peak = max(self.peak, self.now)
        return output

    def free(self, size):
        self.now -= size


def explicit_gram(network, x):
    def row(logit):
        parts = torch.autograd.grad(logit, list(network.parameters()), retain_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    jacobians = torch.stack([torch.stack([row(logit) for logit in network(image[None])[0]]) for image in x])
    return jacobians @ jacobians.mT


def wide(classes=40):
    layers = [nn.Conv2d(1, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 4, 3, padding=1), nn.AvgPool2d(32), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(16, classes)).double().eval(), torch.rand(1, 1, 64, 64).double()


@pytest.mark.parametrize("extra", EXTRAS)
def test_one_class_at_a_time_gives_the_same_matrix(extra, monkeypatch):
    monkeypatch.setattr(mad_jacobian, "_AT_ONCE", 0)
    network, x, _ = residual(extra)
    torch.testing.assert_close(logit_gram(network, x[:3]), explicit_gram(network, x[:3]))


def test_the_second_try_needs_a_fraction_of_the_memory():
    network, x = wide()
    with Allocations() as roomy:
        logit_gram(network, x)
    with Allocations(limit=roomy.peak / 8) as tight:
        gram = logit_gram(network, x)
    assert tight.failures == 1
    torch.testing.assert_close(gram, explicit_gram(network, x))
