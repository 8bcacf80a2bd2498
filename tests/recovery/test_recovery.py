import dataclasses

import pytest
import torch
from torch import nn

from ppoison.data import Glyphs, MNISTSample
from ppoison.defenses import MAD, NoDefense, ReverseSigmoid
from ppoison.experiment.scoring import mean_l1
from ppoison.models import NetworkSpec, Recipe, Victim, predict
from ppoison.models.trainer import Training
from ppoison.recovery import ArgmaxRecovery, Bayes, Denoise, Evidence, Unmix

pytestmark = pytest.mark.usefixtures("shared_stages")


@pytest.fixture(scope="module")
def queries():
    """Letters, and a real victim's posteriors for them."""
    train, spec = MNISTSample().dataset.train, NetworkSpec("lenet", (1, 28, 28), 10, [0.13], [0.31])
    victim = Victim(spec.blank(0), Recipe(epochs=2))
    Training().fit("victim", victim, victim.data(train.images, train.labels, 0))
    images = Glyphs(count=500).pool(spec.shape)
    return images, predict(victim.network, images)


def errors(queries, make_defense, recovery):
    """The L1 error before and after. The thief's surrogate is not the defender's."""
    images, clean = queries
    defender, thief = (make_defense(nn.Sequential(nn.Flatten(), nn.Linear(784, 10))) for _ in range(2))
    answers = defender(images.load() / 255, clean)
    targets = recovery.recover(Evidence(images, answers, thief))
    assert targets.min() >= 0
    assert (targets.sum(1) - 1).abs().max() < 1e-5
    return mean_l1(answers, clean), mean_l1(targets, clean)


@pytest.mark.parametrize("read_eps", [False, True])
@pytest.mark.parametrize("eps", [0.5, 0.9, 1.3])
def test_unmix_undoes_mad(queries, eps, read_eps):
    before, after = errors(queries, lambda surrogate: MAD(surrogate, eps), Unmix(read_eps=read_eps))
    assert before == pytest.approx(eps, abs=0.01)
    assert after < 0.02


@pytest.mark.parametrize(
    "options", [{"eps": 0.5, "norm": "l2"}, {"eps": 0.3, "norm": "kl"}, {"eps": 1.4, "keep_argmax": True}]
)
def test_unmix_undoes_most_of_mads_variants(queries, options):
    before, after = errors(queries, lambda surrogate: MAD(surrogate, **options), Unmix())
    assert after < before / 5


@pytest.mark.parametrize("recovery", [Unmix(), Unmix(read_eps=True), Bayes(), Denoise()])
def test_undefended_answers_come_to_no_harm(queries, recovery):
    assert errors(queries, lambda surrogate: NoDefense(), recovery) == (0, 0)


@pytest.mark.parametrize("recovery", [Bayes(samples=10_000), Denoise(samples=10_000, steps=600)])
@pytest.mark.parametrize("make_defense", [lambda surrogate: MAD(surrogate, 0.9), lambda surrogate: ReverseSigmoid(0.5)])
def test_simulating_the_defense_halves_the_error(queries, recovery, make_defense):
    before, after = errors(queries, make_defense, recovery)
    assert after < before / 2


def test_argmax_keeps_the_top_label(queries):
    images, clean = queries
    targets = ArgmaxRecovery().recover(Evidence(images, clean, NoDefense()))
    assert torch.equal(targets, torch.eye(10)[clean.argmax(1)])


def test_a_recovery_gets_nothing_of_the_defenders(project, monkeypatch):
    seen, served = [], []
    monkeypatch.setattr(Unmix, "recover", lambda self, evidence: seen.append(evidence) or evidence.answers)
    monkeypatch.setattr(MAD, "vertex", lambda self, x, y: served.append(self.surrogate) or y.roll(1, 1))
    project.run("recovery=unmix")
    (evidence,) = seen
    assert [each.name for each in dataclasses.fields(evidence)] == ["images", "answers", "defense", "seed", "device"]
    assert evidence.defense.eps == 0.5
    assert not torch.equal(evidence.defense.surrogate.body.fc2.weight, served[0].body.fc2.weight)


@pytest.mark.parametrize("attack", ["knockoff", "jbtop3"])
def test_recoveries_share_one_transfer_set(project, attack):
    outcome = project.run(f"-m attack={attack} defense.eps=0.9 recovery=none,unmix victim.epochs=6")
    naive, unmixed = outcome.results
    assert outcome.built == ["victim", "transfer", "attacker", "recovery", "attacker"]
    assert naive["l1_targets"] == pytest.approx(naive["l1_queries"], abs=1e-5)
    assert unmixed["l1_targets"] < naive["l1_targets"] / 3
