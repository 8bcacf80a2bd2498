import signal

import pytest
import torch
from harness import ROOT, call

from ppoison import report

MODELS = (
    "victim.arch=fragile.Net +victim.arch_args.name=victim attacker.arch_args={name:attacker} surrogate.arch_args={}"
)
RECIPE = (
    "victim.epochs=4 victim.lr_step=3 victim.augment=crop attacker.epochs=3 attacker.optimizer=adam attacker.lr=0.01"
)


def stored(outcome):
    stages = outcome.read("job.json")[0]["stages"]
    return {name: torch.load(event["file"]) for name, event in stages.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "strikes"),
    [
        # The victim answers the seeds, then each round. The resumed round trains for two steps.
        ("attack=jbda defense=modelguard_s", ["victim:train:10", "victim:query:4", "attacker:train:7"]),
        (
            "attack=knockoff attack.repeats=3 attack.budget=600 defense=random_noise",
            ["victim:train:10", "victim:query:2", "attacker:train:6"],
        ),
    ],
)
def test_a_killed_job_resumes_to_the_same_figures(project, line, strikes):
    line, notices = f"{line} {MODELS} {RECIPE}", ""
    undisturbed = project.run(f"{line} paths.cache=elsewhere")
    finished = {}
    for strike in strikes:
        killed = project.fork(line, ok=False, env={"KILL_AT": strike, "PYTHONPATH": str(ROOT / "tests/support")})
        assert killed.code == -signal.SIGKILL
        notices += killed.err
        finished = {path: path.stat().st_ino for path in project.folder.glob("cache/*/*.pt")} | finished
    assert "unfinished" in call(report.main, [killed.folder]).out
    resumed = project.run(line)

    assert "Resuming the victim after epoch 2" in notices
    assert ("Resuming the attack after 80 queries" in notices) == ("jbda" in line)
    assert "Resuming the attacker after epoch" in resumed.err
    assert resumed.built == ["attacker"]
    assert all(path.stat().st_ino == stamp for path, stamp in finished.items())
    assert resumed.result == undisturbed.result
    for stage in ("victim", "attacker"):
        ours, theirs = stored(resumed)[stage], stored(undisturbed)[stage]
        assert (ours["digest"], ours["history"]) == (theirs["digest"], theirs["history"])
    assert not list(project.folder.glob("cache/*/*.work"))
