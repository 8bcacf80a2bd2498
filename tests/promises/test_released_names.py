"""What commits ccb4cf9, 4d4fa83 and 3125e82 offered still works: import paths, names, arguments and config keys.

names.json gives each callable's parameters in order: `:` marks a keyword-only one, and `=` one with a default.
configs.json gives the default config, and what each option of each group, or each command, changes in it.
"""

import importlib
import inspect
import json
import sys
from functools import reduce

import forkserver
import pytest
from harness import ROOT
from hydra import compose
from omegaconf import OmegaConf

from ppoison.moved import MOVED
from ppoison.wiring.config import flatten

FORMAT_1 = ROOT / "tests/fixtures/format_1"
RELEASES = [FORMAT_1, FORMAT_1.with_name("format_2"), FORMAT_1.with_name("release_0_2")]


def check(path, parameters):
    module, name = path.split(":")
    found = reduce(getattr, name.split("."), importlib.import_module(module))
    if parameters is None:
        return
    signature, words = inspect.signature(found), [word for word in parameters.split() if "*" not in word]
    positional = [word.strip("=") for word in words if ":" not in word]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **{word.strip(":="): None for word in words if ":" in word})
    signature.bind(**{word.strip(":"): None for word in words if "=" not in word})


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_name_takes_the_arguments_that_it_took(release):
    broken = []
    for path, parameters in json.loads((release / "names.json").read_text()).items():
        try:
            check(path, parameters)
        except (AssertionError, AttributeError, ImportError, TypeError) as error:
            broken.append(f"{path}: {str(error).partition(chr(10))[0]}")
    assert not broken, "\n".join(broken)


@pytest.mark.usefixtures("hydra")
def test_every_config_key_has_the_default_that_it_had():
    releases = [json.loads((release / "configs.json").read_text()) for release in RELEASES]
    for option in {option: None for release in releases for option in release}:
        name, overrides = ("config", [option]) if "=" in option else (option or "config", [])
        composed = flatten(OmegaConf.to_container(compose(name, overrides, return_hydra_config=True)))
        for keys in (release.get(option, {}) for release in releases):
            assert {key: composed.get(key, "gone") for key in keys} == keys, option


def test_an_old_path_is_the_module_itself():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert sys.modules[new].__spec__.name == new


def test_the_released_notebook_runs_unchanged():
    code = (FORMAT_1 / "notebook.txt").read_text() + "import ppoison; ppoison.storage.load"
    done = forkserver.python("-c", code)
    assert "'attacker_acc': 0." in done.stdout
    assert done.returncode == 0, done.stderr
