"""Large images that are made once, and then read from the cache."""

import pytest
import torch

from ppoison.data import TensorImages
from ppoison.data.harmless import CHANGES, Changed
from ppoison.data.kept import Kept

PIXELS = torch.randint(256, (9, 3, 67, 65), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("change", CHANGES)
def test_kept_images_are_those_that_would_be_made_and_each_is_made_once(tmp_path, monkeypatch, change):
    plain, made, make = Changed(TensorImages(PIXELS), change), [], CHANGES[change]
    expected, some = plain.load(), torch.tensor([7, 2, 7])
    monkeypatch.setitem(CHANGES, change, lambda pixels, indices: made.extend(indices.tolist()) or make(pixels, indices))
    assert torch.equal(Kept(plain, tmp_path, "").subset(some).load(), expected[some])
    for _ in range(2):
        assert torch.equal(Kept(plain, tmp_path, "").load(), expected)
    assert sorted(made) == list(range(9))
    assert Kept(plain, tmp_path, "").fingerprint == plain.fingerprint


def test_nothing_is_kept_on_a_disk_that_is_nearly_full(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ppoison.data.kept.free_disk", lambda folder: 10**8)
    assert torch.equal(Kept(TensorImages(PIXELS), tmp_path, "").load(), PIXELS)
    assert not list(tmp_path.rglob("*.rows"))
    assert "under 1 GB free" in capsys.readouterr().err


def test_other_images_or_edited_code_miss_what_was_kept(tmp_path):
    Kept(first := TensorImages(PIXELS.clone()), tmp_path, "").load()
    assert torch.equal(Kept(TensorImages(255 - PIXELS), tmp_path, "").load(), 255 - PIXELS)
    first.describe = lambda: PIXELS
    first.pixels.zero_()
    assert not Kept(first, tmp_path, "edited").load().any()
