"""The audit's search and verdict, in made-up worlds where each job's result is known."""

import json
import random

import pytest

from ppoison.api import HOLDS
from ppoison.auditing import verdict
from ppoison.auditing.cautions import cautions
from ppoison.auditing.findings import Findings, Options, Setting, Thief
from ppoison.auditing.search import search
from ppoison.reporting import verdict_page

THIEVES = [
    *(Thief(name, "foreign", order, "probabilities") for order, name in enumerate(["unmix", "denoise", "naive"])),
    *(Thief(name, "foreign", 5) for name in ("labels", "sieve", "active")),
    Thief("wary", "foreign", 0, "accounts"),
    *(Thief(level, level) for level in ("nothing", "seeds", "plenty")),
]
FACTS = ("gives_labels", "random", "watches_accounts", "keeps_top", "retrains", "stateful", "exportable")


def price(loss=0.0, size=10_000, **facts):
    figures = {"honest_loss": loss, "honest_worst_set": "jpeg", "l1_test": 0.1, "labels_changed": 0, "job": "a job"}
    declared = {f"defense_{name}": facts.get(name, False) for name in FACTS}
    return figures | declared | {"classes": 10, "victim_acc": 0.99, "test_size": size}


def audit(defenses, accuracy, size=10_000, plain=0.98, labels=0.95, **options):
    """`accuracy(trial)` is that of a contender. The yardsticks give the same to every thief."""

    def run(purpose, trials):
        fixed = {"none": plain, "argmax": labels}
        values = [fixed.get(trial.setting.defense) or accuracy(trial) for trial in trials]
        return [None if value is None else {"attacker_acc": value, "test_size": size, "seed": 0} for value in values]

    prices = {Setting("none"): price(size=size), Setting("argmax"): price(gives_labels=True, keeps_top=True)}
    found = Findings(Options(**options), THIEVES, prices | defenses)
    search(found, run)
    return found


def advice(found):
    return {level: (row["defense"], row["eps"]) for level, row in verdict.recommendation(found).items()}


def row(found, defense, level="foreign"):
    (only,) = (each for each in verdict.rows(found) if (each["defense"], each["holds"]) == (defense, level))
    return only


@pytest.mark.parametrize("seed", range(20))
def test_the_search_gives_the_full_grids_verdict_for_a_fraction_of_its_jobs(seed):
    rng = random.Random(seed)
    defenses = {
        Setting(name, eps): price(rng.choice([0.001, 0.004]) * eps) for name in "abcdefghij" for eps in range(1, 6)
    }
    power = {name: rng.choice([0] * 6 + [0.02, 0.05]) * rng.uniform(0.7, 1) for name in "abcdefghij"}
    dents = {(name, thief): rng.choice([0, 0, 0.2]) * (thief.holds == "foreign") for name in power for thief in THIEVES}

    def accuracy(trial):
        name, grip = trial.setting.defense, (3 - HOLDS.index(trial.thief.holds)) / 2
        return 0.98 - power[name] * trial.setting.eps * grip - dents[name, trial.thief] * (trial.thief.name != "sieve")

    spared, full = (audit(defenses, accuracy, exhaustive=each) for each in (False, True))
    assert advice(spared) == advice(full)
    assert len(spared.results) < len(full.results) / 2


def test_one_thief_is_enough_to_break_a_defense_and_a_costly_one_meets_none():
    defenses = {Setting("leaky", 1): price(), Setting("leaky", 2): price(), Setting("dear", 1): price(0.011)}
    found = audit(defenses, lambda trial: 0.97 if trial.thief.name == "denoise" else 0.2, holds=["foreign"])
    assert [(t.setting.eps, t.thief.name) for t in found.results if t.setting.defense == "leaky"] == [
        (2, "unmix"),
        (2, "denoise"),
        *[(2, "nothing")],
        *[(1, "nothing")],
    ]
    assert (row(found, "leaky")["status"], row(found, "leaky")["worst_acc"]) == ("broken", 0.97)
    assert (row(found, "dear")["status"], row(found, "dear")["worst_acc"]) == ("too costly", None)
    assert advice(found)["foreign"] == ("argmax", 0)


@pytest.mark.parametrize(
    ("values", "status", "seeds"),
    [
        ([0.8] * 3, "holds", 1),
        ([0.937] * 3, "holds", 3),
        ([0.935, 0.92, 0.95], "undecided", 3),
        ([0.947] * 3, "broken", 1),
    ],
)
def test_a_defense_must_win_by_more_than_the_noise_and_close_calls_get_more_seeds(values, status, seeds):
    found = audit(
        {Setting("mine", 1): price()}, lambda trial: values[trial.repeat] - 0.1 * (trial.thief.name != "sieve")
    )
    assert (row(found, "mine")["status"], row(found, "mine")["seeds"]) == (status, seeds)
    assert (advice(found)["foreign"][0] == "mine") == (status == "holds")


def test_a_defense_that_keeps_the_top_class_never_beats_labels_only():
    found = audit({Setting("mine", 1): price(keeps_top=True)}, lambda trial: 0.3)
    assert {(each["status"], each["worst_acc"]) for each in verdict.rows(found) if each["defense"] == "mine"} == {
        ("broken", 0.95)
    }


@pytest.mark.parametrize(
    ("accuracy", "warning"),
    [(lambda t: None if t.thief.name == "sieve" else 0.5, "jobs failed"), (lambda t: 0.001, "below chance")],
)
def test_a_figure_that_proves_nothing_is_not_recommended(accuracy, warning):
    found = audit({Setting("mine", 1): price()}, accuracy)
    assert advice(found)["foreign"] == ("argmax", 0)
    assert warning in " ".join(cautions(found))


def test_a_defense_gets_the_seeds_that_it_needs_to_beat_no_defense_too():
    found = audit({Setting("mine", 1): price()}, lambda trial: 0.35, plain=0.45, labels=0.44)
    assert (advice(found)["foreign"][0], row(found, "none")["seeds"]) == ("mine", 3)


def test_nothing_is_recommended_where_nothing_helps():
    assert set(advice(audit({}, None, labels=0.979)).values()) == {("none", 0)}


@pytest.mark.parametrize(
    ("warning", "options", "facts"),
    [
        ("near chance", {"plain": 0.15, "labels": 0.12}, {}),
        ("too small for some of the gaps", {"size": 200}, {}),
        ("is random, and no thief", {}, {"random": True}),
        ("has state, and no thief", {}, {"stateful": True}),
        ("have not settled", {"labels": 0.6, "plain": 0.9}, {}),
    ],
)
def test_each_warning_comes_only_with_its_cause(warning, options, facts):
    def accuracy(trial):
        return [0.5, 0.44, 0.56][trial.repeat]

    assert warning in " ".join(cautions(audit({Setting("mine", 1): price(**facts)}, accuracy, **options)))
    assert cautions(audit({Setting("mine", 1): price()}, accuracy)) == []


def test_the_verdict_says_how_many_accounts_undo_a_defense_and_text_stays_text(tmp_path, capsys):
    name = "<b>$\\bad{$"
    watcher = price(watches_accounts=True, stateful=True, gives_labels=True) | {"job": "a b; rm"}
    found = audit({Setting(name): watcher}, lambda trial: {None: 0.4, 10: 0.8, 100: 0.95}[trial.accounts])
    content = {
        "model": "<script>\x1b[2J",
        "queries": "q",
        "attacker": "a",
        "seed_size": 9,
        "budget": 5,
        "baseline": "argmax",
    }
    content |= price() | {"max_accuracy_loss": 1, "max_l1": 1, "warnings": [], "skipped": []}
    content |= {
        part: getattr(verdict, part)(found) for part in ("recommendation", "rows", "accounts", "prices", "trials")
    }
    verdict_page.write(content, tmp_path)
    out, page = " ".join(capsys.readouterr().out.split()), (tmp_path / "report/index.html").read_text()
    assert "100 accounts undo it" in out
    assert "ppoison.export 'a b; rm' --out defended.pt" in out
    assert "\x1b" not in out
    assert "<script>" not in page
    assert page.index("Use &lt;b&gt;") < page.index("<img") < page.index("<table")
    assert json.loads((tmp_path / "report/verdict.json").read_text())["format_version"] == 1
