"""Files that released versions wrote. These fixtures never change; a new format adds a folder."""

import torch
from harness import ROOT, call

from ppoison import report
from ppoison.data import TensorImages
from ppoison.models import NetworkSpec, predict, weights
from ppoison.store import storage

FORMAT_1 = ROOT / "tests/fixtures/format_1"


def test_a_first_format_victim_still_gives_its_transfer_sets_posteriors():
    network = NetworkSpec("small_cnn", (1, 28, 28), 10, [0.1307], [0.3081], {"width": 1}).blank()
    weights.load_whole(network.body, weights.read(FORMAT_1 / "victim.pt"), "victim.pt")
    transfer = storage.load(FORMAT_1 / "transfer.pt")
    torch.testing.assert_close(predict(network, TensorImages(transfer["pixels"])), transfer["clean"])
    torch.testing.assert_close((transfer["answers"] - transfer["clean"]).abs().sum(1), torch.full((8,), 0.5))
    assert len(storage.load(FORMAT_1 / "victim.pt")["history"]) == 2


def test_a_first_format_result_is_reported(tmp_path):
    out = call(report.main, [FORMAT_1, "--out", tmp_path]).out
    assert "mnist_sample, jbda on seeds, 8 queries" in out
    assert "without a result" not in out
