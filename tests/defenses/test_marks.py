"""What the watermark and DAWN answer."""

import pytest
import torch
from harness import call
from marked import watermark, world

from ppoison import bench
from ppoison.defenses import DAWN, DefendedModel, Secret, Watermark
from ppoison.errors import UserError


def test_the_logits_move_by_delta_along_the_secret_pattern():
    w, mark = world(), watermark(0, 0.7, window=1, dimensions=40)
    features = w.victim[:-1](w.test)
    fitted = w.victim[:-1](torch.cat([w.x[::5], w.queries[:1000]]))
    whitened = (fitted - mark.mean) @ mark.axes
    torch.testing.assert_close(whitened.T.cov(correction=0), torch.eye(40), atol=1e-3, rtol=0)
    phi = torch.nn.functional.normalize((features - fitted.mean(0)) @ mark.axes)
    moved = w.victim(w.test) + 0.7 * phi @ Secret.derived(0).normal("watermark", 40, 10).float()
    torch.testing.assert_close(DefendedModel(w.victim, mark)(w.test), moved.softmax(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("eps", [1, 50])
def test_only_near_ties_change_their_label_at_any_strength(eps):
    w = world()
    clean = w.victim(w.test).softmax(1)
    for key in range(5):
        mark = watermark(key, eps)
        labels = mark(w.test, clean).argmax(1)
        assert torch.equal(watermark(key, eps, labels=True)(w.test, clean), torch.eye(10)[labels])
        assert 0 < (clean.amax(1) - clean[range(1000), labels]).max() <= mark.reference["window"]
        assert (clean.argmax(1) == w.test_labels).sum() - (labels == w.test_labels).sum() <= 10


def test_the_victim_runs_once_for_its_answer_and_its_features():
    w, calls, mark = world(), [], watermark(0)
    api = DefendedModel(w.victim, mark)
    api(w.test[:4])
    with w.victim.register_forward_hook(lambda *_: calls.append(1)):
        answers = api(w.test[:9])
    assert len(calls) == 1
    torch.testing.assert_close(answers, mark(w.test[:9], w.victim(w.test[:9]).softmax(1)))
    torch.testing.assert_close(answers[3:4], api(w.test[3:4]), atol=1e-5, rtol=0)
    assert api(w.test[:0]).shape == (0, 10)


@pytest.mark.parametrize("kind", [Watermark, DAWN])
def test_a_mark_that_is_off_does_not_claim_to_give_labels(kind):
    assert (kind(0.0, labels=True).gives_labels, kind(0.1, labels=True).gives_labels) == (False, True)


def test_a_watermark_that_has_not_learnt_says_so():
    with pytest.raises(UserError, match="call learn"):
        Watermark()(torch.rand(2, 6), torch.eye(2))
    with pytest.raises(UserError, match="same for every image"):
        Watermark().learn(torch.ones(9, 6), torch.eye(2))


def test_dawn_gives_a_share_of_the_images_an_evenly_drawn_wrong_class():
    x, mark = world().x, DAWN(0.2)
    mark.use_secret(Secret.derived(0))
    y = torch.tensor([0.1, 0.6, 0.25, 0.05]).expand(len(x), 4)
    answers = mark(x, y)
    assert (answers.argmax(1).bincount() / len(x)).tolist() == pytest.approx(
        [0.2 / 3, 0.8, 0.2 / 3, 0.2 / 3], abs=0.015
    )
    assert torch.equal(answers.sort().values, y.sort().values)
    assert torch.equal(mark(x[:50].flip(0), y[:50]), answers[:50].flip(0))


@pytest.mark.slow
def test_the_benchmark_times_each_kind_of_mark():
    row = call(bench.main, ["--quick", "marks"]).out.split("resnet18")[-1].split()
    assert [float(each) > 0 for each in row] == [True] * 7
