"""The attacks behind conf/thief, against made-up APIs whose truth is known."""

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

from ppoison.api.blackbox import BlackBox
from ppoison.attacks import (
    Active,
    DataFree,
    Doodles,
    Knockoff,
    LabelledPlenty,
    LabelledSeeds,
    Padding,
    Plenty,
    Printed,
    Restyle,
    Seeds,
    Shapes,
    Sieve,
    Thief,
)
from ppoison.attacks.sieve import sift
from ppoison.attacks.wary import ask_warily
from ppoison.data import MNISTSample, TensorImages, TrainingData
from ppoison.data.augment import warp
from ppoison.data.images import to_float
from ppoison.defenses import MAD, Argmax, ReverseSigmoid
from ppoison.errors import RuledOut
from ppoison.models import Attacker, NetworkSpec, Recipe
from ppoison.recovery import Auto, Evidence
from ppoison.recovery.simulation import plausible_posteriors


def noise(count, shape=(1, 8, 8)):
    return TensorImages(
        torch.randint(256, (count, *shape), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    )


def linear(shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(shape[0] * shape[1] * shape[2], classes))


@pytest.mark.parametrize(("shape", "classes"), [((1, 8, 8), 2), ((3, 12, 10), 100)])
@pytest.mark.parametrize("budget", [1, 77])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("kind", [Active, DataFree, Doodles, Padding, Plenty, Restyle, Seeds, Shapes, Sieve])
def test_an_attack_spends_its_budget_and_keeps_true_pairs(tmp_path, kind, labels, budget, shape, classes):
    victim = linear(shape, classes)

    def answer(x):
        return Argmax()(x, victim(x).softmax(1)) if labels else victim(x).softmax(1)

    api, pool = BlackBox(answer, budget), noise(100 * kind.needs_images, shape)
    transfer = kind(budget=budget).run(api, Thief(pool, lambda held, number: victim, tmp_path))
    assert api.remaining <= (kind is Padding)  # a last query would have no check after it
    torch.testing.assert_close(transfer.answers, answer(to_float(transfer.images.load())))


@pytest.mark.parametrize(("shape", "classes", "budget"), [((1, 8, 8), 2, 1), ((3, 12, 10), 100, 77)])
@pytest.mark.parametrize("style", ["soft", "grainy"])
def test_a_restyling_thief_keeps_true_pairs_of_new_images(tmp_path, style, shape, classes, budget):
    victim, pool = linear(shape, classes), noise(100, shape)
    api = BlackBox(lambda x: victim(x).softmax(1), budget)
    transfer = Restyle(budget=budget, style=style).run(api, Thief(pool, None, tmp_path, watched=True))
    assert len(transfer.answers) >= 0.8 * budget
    assert not set(transfer.images.marks()) & set(pool.marks())
    torch.testing.assert_close(transfer.answers, victim(to_float(transfer.images.load())).softmax(1))


def test_a_restyling_thief_asks_where_the_victim_is_sure(tmp_path):
    angles = torch.rand(1500, 1, 1, 1) * torch.pi / 2
    line = torch.linspace(-1, 1, 16)
    bars = TensorImages(((line * angles.cos() + line[:, None] * angles.sin()).abs() < 0.3).byte() * 255)

    def upright(x):
        return (x.diff(dim=3).abs().sum((1, 2, 3)) / x.diff(dim=2).abs().sum((1, 2, 3))).log()

    def close_calls(sure):
        api = BlackBox(lambda x: torch.eye(2)[(upright(x) > 0).long()], 200)
        asked = Restyle(budget=200, sure=sure, padding=0).run(api, Thief(bars, None, tmp_path, watched=True)).images
        return (upright(to_float(asked.load())).abs() < 0.2).float().mean()

    assert close_calls(0.2) < close_calls(1) / 3


def test_the_seeds_thief_sees_only_its_seeds(tmp_path):
    shades = TensorImages(torch.arange(200, dtype=torch.uint8).view(-1, 1, 1, 1).repeat(1, 1, 8, 8))
    api = BlackBox(lambda x: torch.full((len(x), 2), 0.5), 90)
    assert len(Seeds(budget=90, seed_size=7).run(api, Thief(shades, None, tmp_path)).images.load().unique()) == 7


def test_the_active_thief_asks_near_the_boundary(tmp_path):
    pool, victim = noise(2000), linear((1, 8, 8), 2)
    victim[1].bias.data = -victim[1].weight.sum(1).detach() / 2
    margins = []
    for kind in (Active, Knockoff):
        api = BlackBox(lambda x: victim(x).softmax(1), 100)
        answers = kind(budget=100).run(api, Thief(pool, lambda held, number: victim, tmp_path)).answers
        margins.append((answers[:, 0] - 0.5).abs().median())
    assert margins[0] < margins[1] / 3


def test_accounts_take_turns_unless_one_is_named():
    seen = []
    api = BlackBox(lambda x, accounts: seen.extend(accounts) or torch.zeros(len(x), 2), 9, accounts=3)
    for count, account in [(4, None), (2, 2), (2, None)]:
        api(torch.zeros(count, 1, 2, 2), account)
    assert seen == [0, 1, 2, 0, 2, 2, 0, 1]
    with pytest.raises(ValueError, match="no account 3"):
        api(torch.zeros(1, 1, 2, 2), 3)


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("accounts", [1, 5])
def test_a_wary_thief_keeps_what_came_before_each_alarm(accounts, random):
    victim, liar, counts = linear((1, 8, 8), 5), linear((1, 8, 8), 5), [0] * accounts

    def answer(x, askers=None):
        rows = []
        for image, account in zip(x[:, None], askers or [0] * len(x), strict=True):
            counts[account] += 1
            rows.append(victim(image) if counts[account] <= 50 else torch.randn(1, 5) if random else liar(image))
        return torch.cat(rows).softmax(1)

    transfer = ask_warily(BlackBox(answer, 1000, accounts=accounts), noise(1000))
    torch.testing.assert_close(transfer.answers, victim(to_float(transfer.images.load())).softmax(1))
    assert len(transfer.answers) >= accounts * (38 if random else 45)  # five of each fifty went to checks


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("attack", [Padding(budget=300, padding=0), Restyle(budget=300, style="none", padding=0)])
@pytest.mark.parametrize("alarm", [None, 100])
def test_a_wary_thief_tells_a_quantized_victims_noise_from_an_alarm(tmp_path, attack, labels, alarm):
    torch.manual_seed(0)
    weights = torch.randn(64, 5)

    def answer(x):
        """Dynamic quantization: the scale of its inputs comes from the batch."""
        x = x.flatten(1) - x.mean((1, 2, 3))[:, None]
        step = x.abs().max() / 15
        y = ((x / step).round() * step @ weights).softmax(1).roll(int(api.used > (alarm or 300)), 1)
        return Argmax()(x, y) if labels else y

    api = BlackBox(answer, 300)
    kept = len(attack.run(api, Thief(noise(400), None, tmp_path, watched=True)).answers)
    assert 60 <= kept <= alarm if alarm else kept >= 0.8 * 300


def test_printed_digits_look_enough_like_real_ones_to_teach_a_copy_without_a_query(tmp_path):
    thief = Thief(noise(0, (1, 28, 28)), None, tmp_path, classes=[*"012345678", "nine"])
    transfer, real = Printed(budget=1, count=1000, asks=False).run(None, thief), MNISTSample().dataset.test
    prints, digits = (normalize(to_float(each.images.load()).flatten(1)) for each in (transfer, real))
    assert (transfer.answers.argmax(1)[(digits @ prints.T).argmax(1)] == real.labels).float().mean() > 0.6
    with pytest.raises(RuledOut, match="digits and letters"):
        Printed(budget=1).check_classes(["cat", "7"])


@pytest.mark.parametrize(
    ("attack", "count"), [(LabelledSeeds(budget=50, seed_size=7), 7), (LabelledPlenty(budget=50), 50)]
)
def test_a_yardstick_has_true_labels_and_needs_no_api(tmp_path, attack, count):
    shades = TensorImages(torch.arange(200, dtype=torch.uint8).view(-1, 1, 1, 1))
    transfer = attack.run(None, Thief(shades, None, tmp_path, classes="abc", labels=torch.arange(200) % 3))
    assert transfer.answers.argmax(1).tolist() == (transfer.images.load().flatten() % 3).tolist()
    assert len(transfer.answers) == count


def test_a_thief_with_no_images_stops_at_each_alarm(tmp_path):
    victim, counts = linear((1, 8, 8), 5), [0, 0]

    def answer(x, askers):
        counts[askers[0]] += len(x)
        return (victim(x) if counts[askers[0]] <= 45 else torch.randn(len(x), 5)).softmax(1)

    transfer = DataFree(budget=900).run(
        BlackBox(answer, 900, accounts=2), Thief(noise(0), None, tmp_path, watched=True)
    )
    assert 70 <= len(transfer.answers) <= 80
    torch.testing.assert_close(transfer.answers, victim(to_float(transfer.images.load())).softmax(1))


def test_the_sieve_drops_decoys_and_keeps_the_class_that_they_favour():
    def decoys(count):
        return (2 * torch.randn(count, 10) + 7 * torch.eye(10)[0]).softmax(1)

    real = (0.3 * torch.randn(400, 10) + 7 * torch.eye(10).repeat(40, 1)).softmax(1)
    kept = sift(torch.cat([real, decoys(800)]), decoys(150), 0)
    assert (kept < 400).sum() > 340
    assert (kept >= 400).sum() < 80
    assert len(real[kept[kept < 400]].argmax(1).unique()) == 10


@pytest.mark.parametrize(("defense", "most"), [(MAD(None, 0.9, jacobian="identity"), 0.01), (ReverseSigmoid(0.3), 0.2)])
def test_auto_picks_a_recovery_that_works(defense, most):
    clean = plausible_posteriors(600, 10, 5)
    clean = clean[clean.amax(1) > 0.9]
    answers, images = defense(None, clean), noise(len(clean))
    recovered = Auto(samples=2000, steps=200).recover(Evidence(images, answers, defense))
    assert (recovered - clean).abs().sum(1).median() < most < 0.8 < (answers - clean).abs().sum(1).median()


def test_balanced_batches_draw_a_rare_class_as_often_as_a_common_one():
    data = TrainingData(noise(100), (torch.arange(100) < 2).long(), epoch_steps=20, balance=1)
    labels = torch.cat([targets for _, targets in data.epoch(0)])
    assert (len(labels), labels.float().mean()) == (20 * 64, pytest.approx(0.5, abs=0.05))


def test_a_temperature_divides_the_logits():
    logits, attacker = (
        torch.randn(6, 3),
        Attacker(NetworkSpec("small_cnn", (1, 8, 8), 3).blank(), Recipe(temperature=4)),
    )
    torch.testing.assert_close(attacker.data(noise(6), logits.softmax(1), 0).targets, (logits / 4).softmax(1))


def test_a_warp_of_no_strength_changes_nothing():
    x = to_float(noise(3, (3, 12, 10)).load())
    torch.testing.assert_close(warp(x, torch.Generator(), 0), x, atol=1e-5, rtol=0)


def test_noise_that_the_first_repeat_does_not_show_is_no_alarm(tmp_path):
    torch.manual_seed(0)
    weights = torch.randn(64, 5)

    def answer(x):
        return ((x.flatten(1) - 0.5) @ weights + 0.03 * torch.randn(len(x), 5) * (api.used > 12)).softmax(1)

    api = BlackBox(answer, 300)
    assert len(Padding(budget=300, padding=0).run(api, Thief(noise(400), None, tmp_path, watched=True)).answers) >= 240
