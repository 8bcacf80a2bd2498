"""The digests of a user's own code."""

import hashlib
import importlib
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from ppoison.defenses import MAD, Defense, IdentityMAD, ReverseSigmoid, Watermark
from ppoison.part import Part
from ppoison.store import user_code
from ppoison.store.hashing import code_identity


@pytest.fixture
def fresh_process(tmp_path, monkeypatch):
    """Writes files, and gives `mine.make`'s identity as a new process would find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] == "spaces" or str(tmp_path) in str(vars(module).get("__file__")):
                del sys.modules[name]
        user_code._seen.clear()
        importlib.invalidate_caches()

    def identity(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        forget()
        return code_identity(importlib.import_module("mine").make)

    yield identity
    forget()


@pytest.mark.parametrize(
    ("mine", "edited"),
    [
        ("import helper\ndef make(): pass", "helper.py"),
        ("from helper import sign\ndef make(): pass", "helper.py"),
        ("def make():\n    import helper", "helper.py"),
        ("import importlib\nhelper = importlib.import_module('helper')\ndef make(): pass", "helper.py"),
        ("from nets import outer\ndef make(): pass", "nets/inner.py"),
        ("def make():\n    from nets.outer import sign", "nets/inner.py"),
        ("def make():\n    from spaces.deep import leaf", "spaces/deep/leaf.py"),
    ],
)
def test_an_edit_to_any_file_that_it_imports_changes_the_key(fresh_process, mine, edited):
    files = dict.fromkeys(("helper.py", "nets/inner.py", "spaces/deep/leaf.py", "unused.py"), "sign = 1")
    before = fresh_process(
        files | {"mine.py": mine, "nets/__init__.py": "", "nets/outer.py": "from .inner import sign"}
    )
    assert fresh_process({"unused.py": "sign = -1"}) == before
    assert fresh_process({edited: "sign = -1"}) != before


def test_a_file_that_imports_only_libraries_has_the_released_key(fresh_process):
    text = "import json, torch, ppoison\nfrom torch import nn\ndef make(): pass\n"
    assert fresh_process({"mine.py": text}) == f"mine.make@{hashlib.sha256(text.encode()).hexdigest()[:20]}"


def test_a_file_counts_as_it_was_loaded(fresh_process):
    fresh_process({"mine.py": "import helper\ndef make():\n    return helper.sign\n", "helper.py": "sign = 1"})
    part = Part(sys.modules["mine"].make)
    before = part.identity
    Path("helper.py").write_text("sign = -1")
    assert (part.build(), part.identity) == (1, before)
    importlib.reload(sys.modules["helper"])
    assert (part.build(), part.identity == before) == (-1, False)


CELL = """
scale, table, weights = 1, {"a": 1}, torch.ones(2)
def helper(y): return y * scale
class Base(Defense):
    shift = 0
class Mine(Base):
    def perturb(self, x, y, power=1):
        return helper(y) ** power * table["a"] * weights + sum(k + 3 for k in {"p", "q"}) + super().shift
"""


def in_a_notebook(cell, module="__main__"):
    exec(cell, names := {"Defense": Defense, "torch": torch, "__name__": module})
    return names


@pytest.mark.parametrize(
    "edit",
    [
        ("** power", "* power"),
        ("power=1", "power=2"),
        ("y * scale", "y / scale"),
        ("= 1, {", "= 2, {"),
        ('"a": 1', '"a": 2'),
        ("ones", "zeros"),
        ("shift = 0", "shift = 1"),
        ("k + 3", "k + 4"),
    ],
)
@pytest.mark.parametrize("module", ["__main__", "builtins"])
def test_a_class_that_a_notebook_defines_again_gets_a_new_key(edit, module):
    before = code_identity(in_a_notebook(CELL, module)["Mine"])
    assert code_identity(in_a_notebook(f"\n# A remark.\nother = 5{CELL}", module)["Mine"]) == before
    assert code_identity(in_a_notebook(CELL.replace(*edit), module)["Mine"]) != before


def test_what_a_function_makes_is_known_by_its_arguments():
    def factory(scale):
        return lambda y: scale * y

    assert len({code_identity(factory(scale)) for scale in (1, 2, 1)}) == 2
    assert len({code_identity(partial(ReverseSigmoid, gamma=gamma)) for gamma in (0.1, 0.2, 0.1)}) == 2


def test_a_defense_gets_the_networks_that_it_declares_or_takes():
    class Forwarding(MAD):
        def __init__(self, **options):
            super().__init__(**options)

    class Undeclared(Defense):
        def __init__(self, surrogate):
            super().__init__()

    needy = [MAD, Forwarding, Undeclared]
    assert [kind for kind in (*needy, IdentityMAD, ReverseSigmoid, Watermark) if Part(kind).needs("surrogate")] == needy
    assert Part(Watermark).needs("describer")
    assert Part(Forwarding, {"eps": 0.25}).build(surrogate=torch.nn.Identity(), describer=None).eps == 0.25
