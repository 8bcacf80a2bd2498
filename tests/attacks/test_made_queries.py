"""The thieves who make their own queries, and the one who makes none."""

import pytest
import torch
import torch.nn.functional as F

from ppoison.api.blackbox import BlackBox
from ppoison.attacks import Captions, Splice, StyleSearch, Thief
from ppoison.data import TensorImages
from ppoison.errors import RuledOut, UserError


def run(attack, answer, shape, folder, **thief):
    pool = TensorImages(torch.randint(256, (40, *shape), dtype=torch.uint8))
    api = BlackBox(answer, attack.budget)
    return attack.run(api, Thief(pool, None, folder, **thief)), api


def specialist(x):
    """Of its four classes, three are shades of dark images."""
    return F.one_hot(torch.bucketize(x.mean((1, 2, 3)), torch.tensor([0.12, 0.18, 0.24])), 4).float()


@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 12, 10)])
@pytest.mark.parametrize("attack", [StyleSearch(budget=1), StyleSearch(budget=77), Splice(budget=77, seed_size=5)])
def test_it_spends_its_budget_on_distinct_images_and_keeps_true_pairs(tmp_path, attack, shape):
    transfer, api = run(attack, specialist, shape, tmp_path)
    pixels = transfer.images.load()
    assert (api.remaining, len(pixels.unique(dim=0))) == (0, attack.budget)
    assert transfer.answers.equal(specialist(pixels / 255))


def test_the_styles_move_to_where_the_rare_classes_are(tmp_path):
    rare = run(StyleSearch(budget=800), specialist, (3, 8, 8), tmp_path)[0].answers.argmax(1) < 3
    assert rare[-200:].float().mean() > 3 * rare[:200].float().mean()


def test_the_search_for_styles_keeps_no_decoy(tmp_path):
    seen = []

    def alarmed(x):
        seen.extend(x)
        return specialist(x).roll(int(len(seen) > 60), 1)

    transfer, _ = run(StyleSearch(budget=200), alarmed, (3, 8, 8), tmp_path, watched=True)
    assert 30 < len(transfer.answers) <= 60 and transfer.answers.equal(specialist(transfer.images.load() / 255))


def test_captions_come_from_the_names_unless_a_description_is_given():
    classes = ["AnnualCrop", "001.Blue_Jay", "rolled-in_scale", "Boeing 747", "7"]
    assert Captions(budget=1, descriptions={7: "a seven"}).captions(classes) == [
        *(f"a photo of a {name}." for name in ("annual crop", "blue jay", "rolled in scale", "boeing 747")),
        "a seven",
    ]


@pytest.mark.parametrize("classes", [["0", "1", "2"], ["class_0", "class_1"], ["n01440764", "n01443537"], ["A", "B"]])
def test_names_that_say_nothing_need_descriptions(classes):
    with pytest.raises(RuledOut, match=r"dataset\.descriptions"):
        Captions(budget=1).check_classes(classes)


@pytest.mark.parametrize("descriptions", [["one"], {"cow": "a cow"}, ["a cat", ""], "text"])
def test_descriptions_that_do_not_fit_the_classes_are_refused(descriptions):
    with pytest.raises(UserError, match=r"dataset\.descriptions") as error:
        Captions(budget=1, descriptions=descriptions).check_classes(["cat", "dog"])
    assert not isinstance(error.value, RuledOut)
