"""The digests of ppoison's own code."""

import importlib
import shutil

import pytest
from harness import ROOT

from ppoison.attacks import JBDA, Knockoff
from ppoison.defenses import MAD, ReverseSigmoid
from ppoison.experiment import calibration, surrogates
from ppoison.experiment.stages import Stages
from ppoison.models import Attacker, Victim
from ppoison.models.trainer import Training
from ppoison.part import Part
from ppoison.recovery import Auto, Unmix
from ppoison.store import code
from ppoison.store.hashing import code_identity

PARTS = (MAD, ReverseSigmoid, JBDA, Knockoff, Unmix, Auto, Attacker, Victim)


@pytest.fixture
def changed(monkeypatch):
    """The parts whose keys change once some modules' sources are edited."""
    before = {each: code_identity(each) for each in PARTS}

    def forget():
        code.source_digest.cache_clear()
        code._scope.cache_clear()

    def edit(*edits):
        for module, old, new in edits:
            source = code._SOURCES.get(f"ppoison.{module}", b"").decode()
            assert old in source
            monkeypatch.setitem(code._SOURCES, f"ppoison.{module}", source.replace(old, new).encode())
        forget()
        return {each for each in PARTS if code_identity(each) != before[each]}

    yield edit
    monkeypatch.undo()
    forget()


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (("attacks.jacobian", "[0].sign()", "[0]"), {JBDA}),
        (("recovery.unmix", "_STARTS = 4", "_STARTS = 5"), {Unmix, Auto}),
        (("models.learners", "1 / self.recipe.temperature", "self.recipe.temperature"), {Attacker}),
        (("defenses.base", "if self.eps == 0 or", "if"), {MAD, ReverseSigmoid}),
    ],
)
def test_an_edit_changes_the_keys_of_just_what_runs_that_code(changed, edit, expected):
    assert changed(edit) == expected


@pytest.mark.parametrize(
    ("stage", "edit"),
    [
        (Training.fit, ("models.trainer", "max_epochs=learner.recipe.epochs", "max_epochs=1")),
        (Stages.recover, ("experiment.stages", "recover(evidence)", "recover(evidence).flip(1)")),
        (Stages._train_round, ("experiment.stages", "epochs=self.plan.round_epochs)", "epochs=1)")),
        (calibration.reference, ("experiment.calibration", "_LEARNT = 10_000", "_LEARNT = 10")),
        (surrogates.detector, ("models.detector", "def foreign_turns(", "def foreign_turns(more, ")),
    ],
)
def test_the_code_that_runs_a_stage_counts_too(changed, stage, edit):
    assert not code.edits(stage)
    assert not changed(edit)
    assert code.edits(stage)


def test_an_edit_to_one_stage_leaves_the_others_keys(changed):
    changed(("experiment.victims", "_STEADY = 1e-4", "_STEADY = 1"), ("experiment.calibration", "= 10_000", "= 10"))
    assert not code.edits(Training.fit, Stages.recover, Stages._train_round, Stages._query)


def test_comments_messages_names_and_moves_change_no_key(changed):
    assert not changed(
        ("attacks.jacobian", "One signed step away", "A step away"),
        ("attacks.jacobian", "    period: int = 5", "    # A remark.\n\n    period: float = 5"),
        ("attacks.jacobian", "Lower it.", "Make it smaller."),
        ("attacks.jacobian", "_toward", "_step_to"),
        ("recovery.limits", "", "_STARTS = 4"),
        ("recovery.unmix", "_STARTS = 4", "from ppoison.recovery.limits import _STARTS"),
    )


@pytest.mark.slow
def test_an_edit_in_a_copy_of_the_checkout_gives_new_figures_from_the_same_victim(project):
    for name in ("ppoison", "conf"):
        shutil.copytree(ROOT / name, project.folder / name, symlinks=True)
    assert project.spawn("defense=reverse_sigmoid").result["l1_test"] > 0.1
    path = project.folder / "ppoison/defenses/reverse_sigmoid.py"
    header = "def perturb(self, x: Tensor, y: Tensor) -> Tensor:\n"
    path.write_text(path.read_text().replace(header, f"{header}        return y\n"))
    edited = project.spawn("defense=reverse_sigmoid")
    assert (edited.result["l1_test"], edited.built) == (0, ["transfer", "attacker"])
    assert "defense.code" in edited.result


def test_a_users_subclass_notices_an_edit_to_the_built_in(changed):
    class Mine(JBDA):
        pass

    before = code_identity(Mine)
    assert changed(("attacks.jacobian", "period: int = 5", "period: int = 6"))
    assert code_identity(Mine) != before


def test_a_users_file_counts_as_it_was_loaded(tmp_path, monkeypatch):
    (path := tmp_path / "edited_meanwhile.py").write_text("def make():\n    return 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("edited_meanwhile")
    old = Part(module.make)
    path.write_text("def make():\n    return 22\n")
    identity, new = old.identity, Part(importlib.reload(module).make)
    assert (old.build(), new.build()) == (1, 22)
    assert identity != new.identity
