"""A victim that is fed in the wrong way, or that knows nothing, is told which key to set."""

import shlex

import bars
import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from ppoison.experiment.victim_check import doubt

LINE = "victim.mean=0 victim.std=1 victim.checkpoint=net.pt dataset.train_limit=null defense=none until=price"


def advised(project, line):
    """The advice, and the accuracy of a job that takes it."""
    (price,) = project.run(line).read("price.json")
    advice = shlex.split(price["victim_warning"].partition("which may be ")[2])
    keys = {each.partition("=")[0] for each in advice}
    (price,) = project.run([each for each in line.split() if each.partition("=")[0] not in keys] + advice).read(
        "price.json"
    )
    return advice, price["victim_acc"]


class ReadsTheLastChannel(bars.Net):
    def forward(self, x):
        return super().forward(x[:, 2])


def test_bgr(project):
    bars.lay_out(project.folder)
    red = np.zeros((*bars.IMAGES.shape, 3), np.uint8)
    red[..., 0] = bars.IMAGES
    np.savez("bars.npz", x_test=red, y_test=bars.LABELS)
    line = f"dataset=npz dataset.path=bars.npz {LINE} victim.arch=test_victim_check.ReadsTheLastChannel"
    assert advised(project, line) == (["victim.bgr=true"], 1)


class SeesGrain(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([-50.0, 50]))

    def forward(self, x):
        return self.weight * (x.diff().abs().mean((1, 2, 3))[:, None] - 0.25)


def test_the_resizing_filter(project):
    rng = np.random.default_rng(0)
    for number in range(60):
        (path := project.folder / f"pictures/{number % 2}/{number}.png").parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 256 if number % 2 else 60, (88, 88), np.uint8)).save(path)
    torch.save(SeesGrain().state_dict(), "net.pt")
    line = f"dataset=folder dataset.path=pictures dataset.size=22 dataset.test_share=1 dataset.test_limit=50 {LINE}"
    assert advised(project, f"{line} victim.arch=test_victim_check.SeesGrain") == (["dataset.filter=nearest"], 1)


def test_the_fit(project):
    bars.lay_out(project.folder)
    np.savez("bars.npz", x_test=bars.IMAGES.repeat(2, 2), y_test=bars.LABELS)
    line = f"dataset=npz dataset.path=bars.npz dataset.size=22 {LINE} victim.arch=bars.Net"
    assert advised(project, line) == (["dataset.fit=stretch"], 1)


@pytest.mark.parametrize("brought", [False, True])
def test_one_answer_is_no_success_on_imbalanced_classes(brought):
    labels = (torch.arange(1000) < 30).long()
    assert "answers well for 100.0%" in doubt(0 * labels, labels, ["well", "ill"], brought=brought)
    assert doubt(labels * (torch.arange(1000) < 15), labels, ["well", "ill"], brought=brought) is None
    assert doubt(0 * labels, 0 * labels, ["well", "ill"], brought=brought) is None
