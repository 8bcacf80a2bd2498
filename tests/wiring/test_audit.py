"""`python -m ppoison.audit`, on the embedded digits and at sizes that take seconds."""

import bars
import programs
import pytest
from harness import SLURM, call, wandb_runs

from ppoison import export, report

TINY = "attacker.epoch_steps=3 victim.epochs=4 audit.seeds=2"


def audit(project, line, **options):
    outcome = project.run(f"{TINY} {line}", command="audit", **options)
    return outcome, next(iter(outcome.read("verdict.json")), None)


@pytest.mark.slow
def test_a_gate_that_refuses_resampled_images_is_rejected_for_its_cost(project):
    (project.folder / "mine/defense").mkdir(parents=True)
    (project.folder / "mine/defense/gate.yaml").write_text(
        "{name: gate, _target_: gate.Gate, eps: 0.7, strengths: [0.7]}"
    )
    line = "--config-dir=mine audit.defenses=[gate] audit.holds=[seeds] honest.size=101 logger=wandb"
    outcome = project.run(f"{line} {TINY}", command="audit")
    (verdict,), (price,) = (
        outcome.read("verdict.json"),
        [p for p in outcome.read("price.json") if p["defense"] == "gate"],
    )
    assert price["honest_loss_test"] <= 0.01 < 0.2 < price["honest_loss_rescaled"] == price["honest_loss"]
    assert [(row["defense"], row["status"]) for row in verdict["rows"]][2] == ("gate", "too costly")
    assert {result["defense"] for result in outcome.results} == {"none", "argmax"}
    assert [row["budget"] for row in verdict["budgets"] if row["defense"] == "none"] == [4, 20, 100]
    assert [result["queries_used"] for result in outcome.results if result["thief"] == "alone_seeds"] == [0]
    (run,) = (run for run in wandb_runs(outcome.folder) if run["name"].startswith("audit"))
    assert run["summary"]["seeds/defense"] == verdict["recommendation"]["seeds"]["defense"] != "gate"


@pytest.mark.parametrize(("sizes", "priced"), [("", False), ("dataset.train_limit=700 honest.queries=50", True)])
def test_a_defense_that_the_data_rule_out_is_skipped_whether_that_shows_early_or_late(project, sizes, priced):
    line = f"audit.defenses=[prada] audit.thieves=[labels] audit.budgets=[100] victim.epochs=1 {sizes}"
    outcome = project.run(f"{line} attacker.epoch_steps=1 audit.seeds=1", command="audit")
    (verdict,) = outcome.read("verdict.json")
    assert "prada is skipped: PRADA needs over 100" in " ".join(verdict["skipped"])
    assert verdict["recommendation"]["foreign"]["defense"] in ("none", "argmax")
    assert any("prada" in job["name"] for job in outcome.read("job.json")) == priced


def test_an_onnx_model_goes_from_audit_to_export_and_a_second_audit_trains_nothing(project):
    bars.lay_out(project.folder, train=False)
    line = (
        programs.serving(project.folder, "onnx")
        + " audit.defenses=[misinformation,tripwire,topk] audit.holds=[nothing,seeds]"
        + " audit.backbones=[] audit.budgets=[100]"
    )
    outcome, verdict = audit(project, line)
    assert [line.split()[0] for line in verdict["skipped"]] == ["misinformation", "tripwire", "careful_seeds", "seeds"]
    assert [(row["defense"], row["holds"]) for row in verdict["rows"]] == [
        (d, "nothing") for d in ("none", "argmax", "topk")
    ]
    assert "Verdict on net.onnx\n\nThis verdict understates the risk." in outcome.out
    (command,) = (line.split() for line in outcome.out.splitlines() if "ppoison.export" in line)
    assert command[4:] == ["--out", "defended.onnx"]
    assert "matches the job" in call(export.main, [command[3], "--out", "api.pt"]).out
    assert " ".join(command) in call(export.main, [next(outcome.folder.iterdir()), "--out", "api.pt"]).err
    assert "Stronger thieves were not tried" in outcome.out

    again, same = audit(project, line)
    assert (again.built, same["rows"]) == ([], verdict["rows"])
    (folder,) = again.folder.iterdir()
    assert "jobs.html" in call(report.main, [folder]).out
    assert "be stolen?" in (folder / "report/index.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("audit.defenses=[mda]", "audit.defenses must be one of argmax"),
        ("audit.holds=[all]", "audit.holds must be one of nothing"),
        ("audit.max_accuracy_loss=-1", "audit.max_accuracy_loss must be"),
        ("audit.thieves=[unmx]", "audit.thieves must be one of active"),
        ("audit.budgets=[10,500] attack.budget=100", "above attack.budget"),
        ("audit.target=90", "audit.target must be"),
        ("attack=jbda", "The audit sets attack itself"),
        ("queries=npz queries.path=gone.npz", "gone.npz does not exist"),
        ("queries=mnist_sample audit.holds=[foreign] audit.defenses=[]", "No thief is left"),
    ],
)
def test_bad_input_is_refused_before_any_training(project, line, message):
    assert message in project.refused(line, command="audit")


@pytest.mark.slow
def test_the_audit_gives_the_full_grids_verdict(project):
    line = "audit.defenses=[mad,reverse_sigmoid] defense.strengths=[0.05,0.3] audit.holds=[foreign,seeds] audit.seeds=1"
    line += " attacker.epoch_steps=40 attacker.batch_size=32 audit.budgets=[200] dataset.test_limit=300"
    line += " victim.epochs=8 audit.thieves=[unmix,sieve,active,seeds]"
    spared, full = (project.run(f"{line} audit.exhaustive={each}", command="audit") for each in (False, True))
    advice = [
        {level: (row["defense"], row["eps"]) for level, row in each.read("verdict.json")[0]["recommendation"].items()}
        for each in (spared, full)
    ]
    assert advice[0] == advice[1]
    assert len(spared.results) < len(full.results)


@pytest.mark.parametrize(
    "launcher",
    [
        pytest.param("launcher=local hydra.launcher.n_jobs=2", marks=pytest.mark.slow),
        pytest.param(f"launcher=slurm {SLURM}", marks=[pytest.mark.slurm, pytest.mark.xdist_group("cluster")]),
    ],
    ids=["local", "slurm"],
)
def test_a_launcher_gives_the_same_verdict(project, launcher):
    line = "audit.defenses=[] audit.thieves=[seeds] audit.budgets=[100] threads=1 attacker.epoch_steps=3 audit.seeds=1"
    spread = project.spawn(f"{line} {launcher}", command="audit")
    alone = project.run(f"{line} paths.cache=serial", command="audit")
    assert spread.read("verdict.json")[0]["rows"] == alone.read("verdict.json")[0]["rows"]
    assert len({job["pid"] for job in spread.read("job.json")}) > 1


@pytest.mark.parametrize(
    "launcher",
    [
        pytest.param("", marks=pytest.mark.slow),
        pytest.param("launcher=local hydra.launcher.n_jobs=2", marks=pytest.mark.slow),
        pytest.param(f"launcher=slurm {SLURM}", marks=[pytest.mark.slurm, pytest.mark.xdist_group("cluster")]),
    ],
    ids=["basic", "local", "slurm"],
)
def test_a_job_that_is_killed_outright_is_one_failed_job(project, launcher):
    (project.folder / "mine/thief").mkdir(parents=True)
    (project.folder / "mine/thief/doomed.yaml").write_text(
        "# @package _global_\ndefaults: [seeds, _self_]\nthief: {name: doomed, needs: probabilities, order: 0}\n"
        "attack: {_target_: doomed.Doomed}"
    )
    (project.folder / "doomed.py").write_text(
        "import os\nfrom ppoison.attacks import Seeds\n\n"
        "class Doomed(Seeds):\n    def run(self, api, thief):\n        os.kill(os.getpid(), 9)\n"
    )
    line = f"--config-dir=mine audit.defenses=[] audit.thieves=[doomed,labels] audit.budgets=[100] {TINY} {launcher}"
    outcome = project.spawn(line, command="audit", ok=False)
    (verdict,), jobs = outcome.read("verdict.json"), outcome.read("job.json")
    assert [job["name"].split()[2] for job in jobs if job["status"] != "finished"] == ["doomed"]
    assert verdict["recommendation"]["foreign"]["defense"]
    assert verdict["recommendation"]["seeds"]["defense"] is None
    assert "1 of the audit's jobs failed" in outcome.err
