import os

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from pathlib import Path

import huggingface_hub.constants
import pytest
import torch
from harness import Project
from hydra import initialize_config_dir
from hypothesis import settings

from ppoison.data import Environment
from ppoison.runtime import console
from ppoison.wiring.launch import cli

cli.import_stack()
torch.set_num_threads(1)  # figures repeat exactly only at the same thread count
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, request):
    """Each test works in its own folder, with no W&B login and nothing left by an earlier command.

    Unless it is marked `pretrained`, it can neither reach the Hugging Face hub nor see what was fetched from there.
    """
    if not request.node.get_closest_marker("pretrained"):
        for name, value in {"HF_HUB_OFFLINE": True, "HF_HUB_CACHE": str(tmp_path / "hub")}.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
            monkeypatch.setenv(name, str(value))
    monkeypatch.chdir(tmp_path)
    before = dict(os.environ)
    os.environ.pop("WANDB_API_KEY", None)
    os.environ.update(OMP_NUM_THREADS="1", NETRC=str(tmp_path / "netrc"))
    os.environ.update({f"WANDB_{name}_DIR": str(tmp_path / "wandb-home") for name in ("DATA", "CACHE", "CONFIG")})
    console.say_once.cache_clear()
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture
def env(tmp_path):
    (tmp_path / "data").mkdir(exist_ok=True)
    return Environment(root=tmp_path / "data", cache=tmp_path / "cache", download=False, workers=0)


@pytest.fixture
def real_data():
    if "PPOISON_TEST_DATA" not in os.environ:
        pytest.fail("Set PPOISON_TEST_DATA to the folder that docs/contributing.md describes.")
    return Path(os.environ["PPOISON_TEST_DATA"])


@pytest.fixture
def hydra():
    with initialize_config_dir(str(cli.CONF), version_base="1.3"):
        yield
