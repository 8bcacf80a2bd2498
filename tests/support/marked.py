"""Small networks on the embedded digits: a victim, its watermark, and whoever learns from either."""

from functools import cache
from types import SimpleNamespace

import torch
from torch import nn

from ppoison.data import Glyphs, MNISTSample, TensorImages
from ppoison.defenses import DefendedModel, Secret, Watermark
from ppoison.defenses.features import OwnFeatures


def trained(x, targets, seed, steps=200):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = nn.Sequential(nn.AvgPool2d(2), nn.Flatten(), nn.Linear(196, 96), nn.ReLU(), nn.Linear(96, 10))
        optimiser = torch.optim.Adam(network.parameters(), 0.01)
        for batch in torch.randint(len(x), (steps, 128)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x[batch]), targets[batch]).backward()
            optimiser.step()
    return network.eval().requires_grad_(False)


@cache
def world():
    data, foreign = MNISTSample().dataset, Glyphs(count=2000).pool((1, 28, 28)).load()
    x, test = data.train.images.load() / 255, data.test.images.load()
    return SimpleNamespace(
        x=x,
        labels=data.train.labels,
        test=test / 255,
        test_labels=data.test.labels,
        queries=foreign[:1500] / 255,
        exhibits=TensorImages(torch.cat([test[::2], foreign[1500:]])),
        victim=trained(x, data.train.labels, 0),
    )


def watermark(key, eps=1.0, **options):
    w = world()
    mark, x = Watermark(eps, describer=OwnFeatures(w.victim), **options), w.x[::5]
    mark.learn(mark.describer(torch.cat([x, w.queries[:1000]])), w.victim(x.lerp(x.roll(500, 0), 0.3)).softmax(1))
    mark.use_secret(Secret.derived(key))
    return mark


def copy_of(defense, steps=200):
    w = world()
    return trained(w.queries, DefendedModel(w.victim, defense)(w.queries), 1, steps)
