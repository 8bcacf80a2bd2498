"""The digests of ppoison's own code."""

import shutil
import subprocess
from collections import Counter

import pytest
import same_code
from harness import ROOT

from ppoison.attacks import JBDA, Cautious, Knockoff, Padding
from ppoison.defenses import MAD, ReverseSigmoid
from ppoison.experiment import keys
from ppoison.models import Attacker, Victim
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


PLANTED = {
    "victim": ("experiment.victims", "plan.data.train.labels), plan", "plan.data.train.labels.flip(0)), plan"),
    "surrogate": ("models.detector", "def foreign_turns(", "def foreign_turns(more, "),
    "calibration": ("experiment.calibration", "_LEARNT = 10_000", "_LEARNT = 10"),
    "watermark": ("experiment.marking", "mark.learn(rows,", "mark.learn(-rows,"),
    "transfer": ("experiment.stages", "server.respond(x, account)[1]", "server.respond(x, account)[0]"),
    "rounds": ("experiment.stages", "epochs=self.plan.round_epochs)", "epochs=1)"),
    "recovery": ("experiment.stages", "(recovery, evidence)", "(recovery, evidence).flip(1)"),
    "attacker": ("experiment.stages", "data = (images, targets)", "data = (images, targets.flip(1))"),
    "probe": ("experiment.probing", "self.answers.to(device)", "self.answers.flip(1).to(device)"),
    "outputs": ("models.pretrained.frozen", "self.victim(x).float()", "-self.victim(x).float()"),
    "posteriors": (
        "experiment.cached_training",
        "predict(network.frozen, images)}",
        "-predict(network.frozen, images)}",
    ),
    "steadiness": ("experiment.victims", ".abs().max())", ".abs().min())"),
    "conventions": ("experiment.victim_check", "def scalings(", "def scalings(more, "),
    "utility": ("experiment.scorer", "honest_users.figures(served)", "honest_users.figures({})"),
    "mark_costs": ("experiment.mark_costs", "KEYS = 500", "KEYS = 5"),
    "proof": ("experiment.marking", "outcome(mark, seen, answers),", "outcome(mark, seen, -answers),"),
}


@pytest.mark.parametrize("stage", keys.CODE)
def test_an_edit_to_a_stage_changes_its_key_and_leaves_the_victims(changed, stage):
    before = {name: keys.code(name) for name in (stage, "victim")}
    assert not changed(PLANTED[stage])
    assert {name for name in before if keys.code(name) != before[name]} == {stage}


def test_every_stage_of_a_job_is_missed_once_its_code_has_changed(project, monkeypatch):
    line = "defense=grad2 attack=jbda recovery=bayes recovery.samples=20 attack.budget=40 victim.arch=small_cnn"
    project.run(line)
    before = set(project.folder.glob("cache/*/*.pt"))
    monkeypatch.setattr(keys, "listed_edits", lambda paths: {"code": ["edited"]} if paths else {})
    assert sorted(project.run(line).built) == ["attacker", "recovery", "surrogate", "transfer", "victim"]
    added = set(project.folder.glob("cache/*/*.pt")) - before
    assert Counter(path.parent.name for path in added) == Counter(path.parent.name for path in before)


def test_a_new_architecture_retrains_nothing(changed):
    before = {stage: keys.code(stage) for stage in keys.CODE}
    changed(("models.architectures", '"lenet": lenet,', '"lenet": lenet, "other": lenet,'))
    assert {stage: keys.code(stage) for stage in keys.CODE} == before


def test_code_that_is_known_to_have_changed_has_keys_of_its_own():
    assert all(code.version(part) for part in (Padding, Cautious))


def test_comments_messages_names_and_moves_change_no_key(changed):
    assert not changed(
        ("attacks.jacobian", "One signed step away", "A step away"),
        ("attacks.jacobian", "    period: int = 5", "    # A remark.\n\n    period: float = 5"),
        ("attacks.jacobian", "Lower it.", "Make it smaller."),
        ("attacks.jacobian", "_toward", "_step_to"),
        ("recovery.limits", "", "_STARTS = 4"),
        ("recovery.unmix", "_STARTS = 4", "from ppoison.recovery.limits import _STARTS"),
    )


def job(code, **outputs):
    return {"code": [[name, f"{name} now", version] for name, version in code.items()], "outputs": outputs.items()}


def test_only_code_that_was_shown_to_be_the_same_keeps_its_keys():
    old = {"a": job({"MAD": "", "Fit": "v1"}, y=1), "b": job({"Pad": "", "Only": ""}, y=2)}
    new = {"a": job({"MAD": "?", "Fit": "?", "Stage": "?"}, y=1, more=0), "b": job({"Pad": "?", "Only": "?"}, y=3)}
    with pytest.raises(SystemExit, match="b: y"):
        same_code.same_versions(old, new, changed=[])
    same = same_code.same_versions(old, new, changed=["Pad"])
    assert same == {"MAD": {"MAD now": ""}, "Fit": {"Fit now": "v1"}, "Stage": {"Stage now": ""}}


@pytest.mark.slow
def test_from_empty_caches_the_release_gives_the_same_figures_and_an_edit_is_found(tmp_path):
    if subprocess.run(["git", "cat-file", "-e", same_code.RELEASE], cwd=ROOT, capture_output=True).returncode:
        pytest.skip("It needs a clone with the release's commit.")
    jobs = ["defense=mad recovery=unmix", "defense=grad2 attack=jbtop3", "thief=naive", "defense=reverse_sigmoid"]
    old = same_code.run_jobs(same_code.unpack_release(tmp_path / "release"), jobs)
    for name in ("ppoison", "conf"):
        shutil.copytree(ROOT / name, tmp_path / "edited" / name, symlinks=True)
    path = tmp_path / "edited/ppoison/defenses/reverse_sigmoid.py"
    header = "def perturb(self, x: Tensor, y: Tensor) -> Tensor:\n"
    path.write_text(path.read_text().replace(header, f"{header}        return y\n"))
    new = same_code.run_jobs(tmp_path / "edited", jobs)
    found = same_code.differences(old, new)
    assert list(found) == jobs[-1:]
    assert {"result/l1_test", "transfer/answers", "attacker/digest"} <= set(found[jobs[-1]])
    assert not [name for name in found[jobs[-1]] if name.startswith("victim/")]
    edited = {name for name, digest, version in new[jobs[-1]]["code"] if version == digest}
    assert edited == {"ReverseSigmoid"}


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
