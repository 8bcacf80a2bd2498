"""Every example of docs/lightning.md runs."""

import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest
from harness import ROOT
from PIL import Image

PAGE = (ROOT / "docs/lightning.md").read_text()
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
FILES = {found[1]: found[2] for _, block in BLOCKS if (found := re.match(r"# (\S+\.(?:py|yaml))\n(.*)", block, re.S))}
SCRIPTS = [block for language, block in BLOCKS if language == "python" and not re.match(r"# \S+\.py\n", block)]
SHELL = "".join(block for language, block in BLOCKS if language == "bash").replace("\\\n", "")
COMMANDS = re.findall(r"^(?:python -m ppoison\.|ppoison )run (.*)", SHELL, re.MULTILINE)

# What a command must show, beyond ending well, by a word of it.
EXPECTED = {
    "dataset=clothes": lambda outcome: outcome.result["classes"] == 10,
    "my_data.Squares": lambda outcome: (outcome.result["classes"], outcome.result["test_size"]) == (2, 40),
    "my_parquet_folder": lambda outcome: outcome.result["classes"] == 3,
    "logger=mine": lambda outcome: "attacker_acc" in next(Path("my_logs").rglob("metrics.csv")).read_text(),
    "my_module.Classifier": lambda outcome: "train_loss" in curves(outcome, "victim"),
    "keep_best": lambda outcome: {"victim_best_epoch", "attacker_best_epoch"} <= set(outcome.result),
    "recipe=plateau": lambda outcome: outcome.result["victim.optimizer.class"] == "torch.optim.RMSprop",
    "my_callbacks.Hello": lambda outcome: "Attacker took 2 steps" in outcome.out,
    "my_attacker.Watchful": lambda outcome: "weight_norm" in curves(outcome, "attacker"),
}


def curves(outcome, stage):
    return next(outcome.folder.rglob(f"curves/{stage}.csv")).read_text()


@pytest.fixture(autouse=True)
def saved_files(project, monkeypatch):
    for name, content in FILES.items():
        (path := project.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    monkeypatch.syspath_prepend(project.folder)


def write_datasets(folder):
    """Small stand-ins, so that nothing is downloaded."""
    import datasets

    (raw := folder / "data/FashionMNIST/raw").mkdir(parents=True)
    images = np.random.default_rng(0).integers(0, 256, (60, 28, 28), np.uint8)
    for split, part in (("train", images[:40]), ("t10k", images[40:])):
        for name, array in (("images-idx3", part), ("labels-idx1", np.arange(len(part), dtype=np.uint8) % 10)):
            header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
            (raw / f"{split}-{name}-ubyte").write_bytes(header + array.tobytes())
    table = datasets.Dataset.from_dict({"image": [*map(Image.fromarray, images)], "label": [0, 1, 2] * 20})
    table.to_parquet(folder / "my_parquet_folder/train.parquet")


@pytest.mark.slow
def test_each_command_runs(project):
    write_datasets(project.folder)
    checked = set()
    for command in COMMANDS:
        outcome = project.run(shlex.split(command, comments=True))
        assert outcome.results, command
        for word in (word for word in EXPECTED if word in command):
            assert EXPECTED[word](outcome), command
            checked.add(word)
    assert checked == set(EXPECTED)


def test_each_script_runs():
    names = {}
    for script in SCRIPTS:
        exec(script, names)
    assert names["trainer"].global_step == 9 and sum(map(len, names["logits"])) == 100
    assert set(names["figures"][0]) == {"test_loss", "test_acc"}
