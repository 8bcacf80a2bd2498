"""The p-values: uniform for the innocent, tiny for a copy, and equal to brute force."""

import math
from functools import cache

import pytest
import torch
from marked import copy_of, trained, watermark, world

from ppoison.data import TensorImages
from ppoison.defenses import DAWN, NoDefense, Secret
from ppoison.proof import Untestable, observe, prove, significance
from ppoison.proof.testing import Observed, against

KEYS = 1000
ORDER = [3, 1, 4, 0, 5, 9, 2, 6, 8, 7]
INNOCENT = {
    "the victim": lambda: world().victim,
    "a copy of the unmarked victim": lambda: copy_of(NoDefense()),
    "a copy under another key": lambda: copy_of(watermark("another", 2.0)),
    "a model of the same data": lambda: trained(world().x, world().labels, 2),
}


@cache
def seen():
    return observe(watermark(0), world().victim, world().exhibits)


@cache
def answers_of(name):
    return INNOCENT[name]()(world().exhibits.load() / 255).softmax(1)


def as_labels(answers):
    return torch.eye(10)[answers.argmax(1)]


def distance_from_uniform(p_values):
    """Kolmogorov and Smirnov's, times √n. A uniform sample passes 1.95 once in a thousand."""
    ordered, count = torch.tensor(p_values).sort().values, len(p_values)
    return math.sqrt(count) * (float((ordered - (torch.arange(count) + 0.5) / count).abs().max()) + 0.5 / count)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("name", INNOCENT)
def test_an_innocent_suspect_has_uniform_p_values(name, labels):
    answers = answers_of(name)[:, ORDER]
    test, mark, proofs = against(seen(), as_labels(answers) if labels else answers), watermark(0), []
    for key in range(KEYS):
        mark.use_secret(Secret.derived(name, key))
        proofs.append(test(mark))
    assert distance_from_uniform([each.p_value for each in proofs]) < 1.95
    assert torch.tensor([each.score for each in proofs]).std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("labels", [False, True])
def test_a_copy_is_proved_in_any_order_of_its_classes(labels):
    answers = answers_of("a copy under another key")
    answers, mark = as_labels(answers) if labels else answers, watermark("another", 2.0)
    plain, reordered = (prove(mark, seen(), each) for each in (answers, answers[:, ORDER]))
    assert plain.p_value < 1e-6
    assert plain.shows == ("labels" if labels else "probabilities")
    assert reordered.score == pytest.approx(plain.score)
    assert [ORDER[column] for column in reordered.class_order] == plain.class_order == list(range(10))


@pytest.mark.parametrize("angle", [0, 0.3, 1.5, 2.8])
def test_the_correction_for_trying_every_blend_is_that_of_brute_force(angle):
    draws = torch.randn(200_000, 2, generator=torch.Generator().manual_seed(0))
    angles = torch.linspace(0, angle, 60)
    blends = torch.stack([angles.cos(), angles.sin()])
    best = (draws @ blends).amax(1)
    for place in range(25):
        exact = math.exp(significance.log_p_of_best_blend([blends[:, 0], 3 * blends[:, -1]], draws[place]))
        assert exact == pytest.approx(float((best >= best[place]).double().mean()), abs=0.005)


def test_tails_and_scores_match_known_values():
    tail = sum(math.comb(40, k) * 0.1**k * 0.9 ** (40 - k) for k in range(9, 41))
    assert math.exp(significance.log_p_of_hits(9, 40, 0.1)) == pytest.approx(tail)
    assert significance.score_of(math.log(1e-6)) == pytest.approx(4.753424)
    assert significance.score_of(math.log(0.975)) == pytest.approx(-1.959964)
    far = significance.log_p_of_best_blend([torch.ones(1)], torch.tensor([80.0]))
    assert significance.score_of(far) == pytest.approx(80)


def test_dawn_seldom_accuses_the_innocent_and_proves_a_copy_that_learnt_by_heart():
    w, mark = world(), DAWN(0.05)
    log = TensorImages((255 * w.queries[:600]).round().byte())
    known = observe(mark, w.victim, log)
    innocent, p_values = against(known, trained(w.x, w.labels, 2)(w.queries[:600]).softmax(1)), []
    for key in range(200):
        mark.use_secret(Secret.derived(key))
        p_values.append(innocent(mark).p_value)
    for level in (0.01, 0.1, 0.5):
        assert sum(each <= level for each in p_values) <= 200 * level + 3 * math.sqrt(200 * level)
    assert min(p_values) < 0.2
    assert prove(mark, known, mark(w.queries[:600], known.clean)).p_value < 1e-20


def test_a_repeated_image_counts_once():
    mark, images = DAWN(0.5), world().exhibits.subset(torch.arange(1000) % 50)
    known = observe(mark, world().victim, images)
    with pytest.raises(Untestable, match="too few images: 50 different"):
        prove(mark, known, known.clean)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda answers: answers[:1].expand_as(answers), "every image the same class"),
        (lambda answers: answers[:, :9], "has 9 classes, and the victim 10"),
        (lambda answers: answers.flip(0), "luck gives"),
        (lambda answers: answers * math.nan, "NaN"),
    ],
)
def test_a_meaningless_suspect_gets_no_p_value(spoil, words):
    with pytest.raises(Untestable, match=words):
        prove(watermark(0), seen(), spoil(answers_of("the victim")))


def test_dawn_refuses_images_that_were_picked_for_their_wrong_labels():
    torch.manual_seed(0)
    mark, digests, top = DAWN(0.05), [str(each).encode() for each in range(6000)], torch.arange(6000) % 10
    mark.use_secret(Secret.derived("picked"))
    innocent = torch.where(torch.rand(6000) < 0.5, top, torch.randint(10, (6000,)))
    picked = (mark.served(digests, top, 10) != top).nonzero()[:, 0]
    assert prove(mark, Observed(digests, torch.eye(10)[top]), torch.eye(10)[innocent]).p_value > 0.01
    triggers = Observed([digests[each] for each in picked], torch.eye(10)[top[picked]])
    with pytest.raises(Untestable, match="innocent model can look guilty"):
        prove(mark, triggers, torch.eye(10)[innocent[picked]])
