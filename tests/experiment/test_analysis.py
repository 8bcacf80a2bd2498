import copy
import math

import pytest
import torch
from harness import call, wandb_runs
from networks import residual

from ppoison import bench
from ppoison.api.server import Server
from ppoison.experiment.analysis import deviation
from ppoison.tracking.to_wandb import client

SHORT = "analysis.white_box.steps=20 analysis.black_box.epochs=2"


def test_the_angle_matches_two_backward_passes():
    network, x, clean = residual()
    answers, gradients = clean.roll(1, 1), []
    for targets in (clean, answers):
        twin = copy.deepcopy(network)
        (-(targets * twin(x).log_softmax(1)).sum(1).mean()).backward()
        gradients.append(torch.cat([each.grad.flatten() for each in twin.parameters()]))
    u, a = gradients
    assert deviation(network, x, clean, answers) == pytest.approx(math.degrees(math.acos(u @ a / u.norm() / a.norm())))
    torch.testing.assert_close(torch.cat([each.grad.flatten() for each in network.parameters()]), a)


def test_entropy_is_in_bits():
    victim = torch.nn.Linear(2, 8)
    server = Server(victim, type("Flat", (torch.nn.Module,), {"forward": lambda self, x, y: 0 * y + 1 / 8})())
    server.respond(torch.rand(3, 2))
    assert server.means("test")["entropy_test"] == pytest.approx(3)


def test_the_analysis_draws_and_logs_both_modes(project):
    outcome = project.run(f"defense.eps=[0,0.5,2] {SHORT} victim.epochs=5 logger=wandb", command="analyze")
    client().teardown()
    traces = outcome.read("analysis.json")[0]["traces"]
    for mode, steps in (("white_box", 20), ("black_box", 4)):
        none, some, most = (trace for trace in traces if trace["mode"] == mode)
        assert none["mean_angle"] < 0.01 < some["mean_angle"] < most["mean_angle"]
        assert (len(most["angles"]), most["curve"][-1]["step"]) == (steps, steps)
        assert none["curve"][-1]["test_loss"] < most["curve"][-1]["test_loss"]
        assert len(list(outcome.folder.rglob(f"{mode}*.png"))) == 2  # the job's, and W&B's
    (run,) = wandb_runs(outcome.folder)
    assert run["summary"]["black_box_2/mean_angle"] == pytest.approx(traces[-1]["mean_angle"])


def test_the_analysis_checks_its_input_first(project):
    assert "defense.eps must be" in project.refused("defense.eps=[1,-1]", command="analyze")
    assert "analysis.mode must be one of" in project.refused("analysis.mode=grey_box", command="analyze")
    assert "Set analysis.mode=black_box" in project.refused("defense=misinformation", command="analyze")
    assert "Drop attack.augment" in project.refused("attack.augment=true", command="analyze")
    assert "no strength to vary" in project.refused("defense=argmax defense.eps=[1,2]", command="analyze")


@pytest.mark.slow
def test_the_benchmark_covers_every_defense():
    from contracts import PROMISES

    outcome = call(bench.main, ["--quick", "overhead", "training", "solvers", "victims", "memory"])
    rows = {line.split()[0] for line in outcome.out.splitlines() if line}
    assert {case.split()[0] for case in PROMISES} - rows == {"none"}
