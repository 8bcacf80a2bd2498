import csv
import itertools
import json
import re
import statistics

import pytest
from harness import call

from ppoison import report
from ppoison.reporting import canvas, format_1, plots


class Sweep:
    def __init__(self, folder):
        self.folder, self.numbers = folder, itertools.count()

    def job(self, name="result.json", text=None, **changes):
        result = {
            **{"format_version": 1, "dataset": "digits", "queries": "letters", "attack": "knockoff", "budget": 100},
            **{"defense": "mad", "eps": 0.5, "recovery": "none", "seed": 0, "classes": 10, "victim_acc": 0.99},
            **{"defender_acc": 0.99, "attacker_acc": 0.8, "fidelity": 0.8, "l1_test": 0.5, "l1_queries": 0.5},
        }
        (folder := self.folder / str(next(self.numbers))).mkdir(parents=True)
        (folder / name).write_text(json.dumps(result | changes) if text is None else text)

    def report(self, *flags):
        outcome = call(report.main, [self.folder, *flags])
        assert outcome.code == 0, outcome.err
        return outcome.out

    def rows(self, name):
        return list(csv.DictReader((self.folder / f"report/{name}.csv").open(encoding="utf-8", newline="")))

    @property
    def page(self):
        return (self.folder / "report/index.html").read_text(encoding="utf-8")


PLAIN = {"eps": 0, "l1_test": 0, "l1_queries": 0}


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "VECTOR_FORMATS", {})
    return Sweep(tmp_path / "sweep")


@pytest.fixture
def drawn(monkeypatch):
    """The title and the labelled lines of each panel."""
    panels, frame = [], plots._frame

    def spy(axes, title, xlabel):
        panels.append((title, xlabel, {line.get_label(): line.get_xydata().tolist() for line in axes.lines}))
        frame(axes, title, xlabel)

    monkeypatch.setattr(plots, "_frame", spy)
    return panels


def test_seeds_are_averaged_twins_merge_and_settings_stay_apart(sweep):
    for seed, accuracy in enumerate([0.7, 0.8, 0.96]):
        sweep.job(seed=seed, attacker_acc=accuracy, **{"defense.norm": "l1"})
    sweep.job(attacker_acc=0.1, **{"defense.norm": "l2"})
    for defense in ("mad", "none", "reverse_sigmoid", "argmax", "argmax"):
        sweep.job(defense=defense, **PLAIN)
    assert "82.0 ± 13.1" in sweep.report()
    points = {row["defense"]: row for row in sweep.rows("points")}
    seeds = {name: row["seeds"] for name, row in points.items()}
    assert seeds == {"none": "1", "argmax": "1", "mad (defense.norm=l1)": "3", "mad (defense.norm=l2)": "1"}
    assert float(points["mad (defense.norm=l1)"]["attacker_acc_std"]) == statistics.stdev([0.7, 0.8, 0.96])
    assert len(sweep.rows("results")) == 9
    assert all(source.startswith("data:image/png") for source in re.findall(r'src="(.*?)"', sweep.page))
    assert "No thief who knows the defense" in sweep.page


def test_each_attack_has_a_panel_and_each_defense_a_curve(sweep, drawn):
    for attack, defense in itertools.product(["knockoff", "jbda"], ["mad", "random_noise"]):
        sweep.job(attack=attack, defense=defense, attacker_acc=0.5)
        sweep.job(attack=attack, defense=defense, attacker_acc=0.75, **PLAIN)
    sweep.report()
    by_l1 = {title: lines for title, xlabel, lines in drawn if "L1" in xlabel}
    assert [title.split()[1] for title in by_l1] == ["jbda", "knockoff"]
    curve = [[0, 75], [0.5, 50]]
    expected = {"mad": curve, "random_noise": curve, "undefended": [[0, 75]]}
    assert all(lines == expected for lines in by_l1.values())


def test_a_budget_sweep_gives_accuracy_against_queries(sweep, drawn):
    for budget, accuracy in [(1000, 0.75), (100, 0.5)]:
        sweep.job(budget=budget, attacker_acc=accuracy)
    sweep.report()
    assert drawn[-1][1:] == ("Queries", {"mad ε=0.5": [[100, 50], [1000, 75]]})
    assert (sweep.folder / "report/budget.png").exists()


def test_the_leaderboard(sweep, drawn):
    def setting(thieves, **changes):
        for recovery, accuracies in thieves.items():
            for seed, accuracy in enumerate(accuracies):
                sweep.job(recovery=recovery, seed=seed, attacker_acc=accuracy, **changes)

    # The worst of the means is 0.8. The mean of each seed's worst would be 0.9.
    setting({"none": [0.5, 0.5], "unmix": [0.9, 0.7], "argmax": [0.6, 0.9]}, eps=0.9, l1_test=0.9, defender_acc=0.98)
    setting({"none": [0.9], "unmix": [0.95], "argmax": [0.9]}, eps=0.5)
    setting({"none": [0.1]}, eps=0.6, l1_test=0.6)
    setting({"none": [0.2], "unmix": [0.3], "argmax": [0.2]}, eps=1.1, l1_test=1.1, defender_acc=0.5)
    setting({"none": [0.6]}, defense="grad2")
    retrained = {"defense.training.delta": 1e-5, "victim_acc": 0.9, "defender_acc": 0.9, "l1_test": 0}
    setting({"none": [0.4], "unmix": [0.4], "argmax": [0.4]}, defense="dp_sgd", **retrained)
    setting({"none": [0.98], "unmix": [0.98], "argmax": [0.94]}, **PLAIN)
    out = sweep.report("--max-l1", "0.5")
    keys = ("defense", "eps", "naive_acc", "worst_acc", "worst_thief", "untested")
    rows = [tuple(row[key] for key in keys) for row in sweep.rows("leaderboard")]
    assert rows[:5] == [
        ("grad2", "0.5", "0.6", "0.6", "naive", "argmax; unmix"),
        ("mad", "0.9", "0.5", "0.8", "unmix", ""),
        ("dp_sgd", "", "", "", "", ""),
        ("labels only", "0.0", "0.94", "0.94", "naive", "argmax; unmix"),
        ("no defense", "0.0", "0.98", "0.98", "naive", ""),
    ]
    assert rows[7] == ("mad", "0.5", "0.9", "0.95", "unmix", "")
    assert "grad2 *" in out
    assert "knows the defense was run against grad2." in out
    assert sweep.page.index("Leaderboard") < sweep.page.index("<img")
    assert {"mad", "worst case over thieves"} <= set(drawn[0][2])


def test_the_worst_case_curve_skips_a_strength_that_a_thief_missed(sweep, drawn):
    for eps, recovery, accuracy in [(0.5, "none", 0.75), (0.5, "unmix", 1), (0.9, "none", 0.5)]:
        sweep.job(eps=eps, l1_test=eps, recovery=recovery, attacker_acc=accuracy)
    sweep.report()
    lines = drawn[-1][2]
    assert lines["mad"] == [[0.5, 75], [0.9, 50]]
    assert [points for label, points in lines.items() if label.startswith("_")] == [[[0.5, 100]]]


def test_a_users_data_goes_by_its_files_name(sweep):
    for path in ("a/letters.npz", "b/letters.npz", "noise.npz"):
        sweep.job(queries="npz", **{"queries.path": path})
    sweep.report()
    sources = [row["panel"].partition(" on ")[2] for row in sweep.rows("points")]
    assert sources == [*(f"letters.npz (queries.path={folder}/letters.npz)" for folder in "ab"), "noise.npz"]


def test_a_subversion_is_a_thief_of_its_own(sweep):
    usual = {"victim.arch": "lenet", "attacker.arch": "lenet", "attack.repeats": 1}
    for changes in ({"attacker.arch": "a_cnn"}, {"attack.repeats": 5}, {}):
        sweep.job(**usual | changes)
    assert sweep.report().count("No thief who knows the defense") == 1
    thieves = [row["thief"] for row in sweep.rows("points")]
    assert thieves == ["naive", "naive (attack.repeats=5)", "naive (attacker.arch=a_cnn)"]


def test_a_thief_who_could_do_nothing_is_no_audit(sweep):
    sweep.job(recovery="unmix", l1_targets=0.01)
    sweep.job(recovery="unmix", l1_targets=0.5, defense="reverse_sigmoid")
    assert "was run against reverse_sigmoid." in sweep.report()


def test_each_victim_has_its_own_board(sweep):
    for epochs, recovery, changes in itertools.product([1, 9], ["none", "unmix"], [{}, PLAIN]):
        sweep.job(recovery=recovery, attacker_acc=epochs / 10, **{"victim.epochs": epochs}, **changes)
    sweep.report()
    figures = {(row["panel"], row["worst_acc"]) for row in sweep.rows("leaderboard") if row["worst_acc"]}
    assert len(figures) == len({panel for panel, _ in figures}) == 2


def test_labels_only_is_not_inferred_where_answers_steer_the_queries(sweep):
    sweep.job(attack="jbda", recovery="argmax", **PLAIN, **{"attacker.round_epochs": 1})
    assert re.search(r"\(labels only\) +not run", sweep.report())


def test_a_defense_that_only_retrains_is_not_taken_for_none(sweep):
    sweep.job(defense="mine", **PLAIN, **{"defense.training.code": "mine.Smoothed"})
    assert "mine †" in sweep.report()


def test_a_retrained_victim_is_not_its_own_yardstick(sweep):
    for recovery in ("none", "unmix"):
        sweep.job(
            defense="dp_sgd", recovery=recovery, victim_acc=0.4, defender_acc=0.4, **{"defense.training.delta": 1}
        )
    assert "needs defense=none" in sweep.report()


def test_users_text_stays_text(sweep):
    sweep.job(dataset="=cmd()<script>$\\bad{$\x1b[2J 猫", defense="_<b>")
    assert "\x1b" not in sweep.report()
    assert "<script>" not in sweep.page
    assert "&lt;script&gt;" in sweep.page
    assert sweep.rows("results")[0]["dataset"].startswith("'=cmd")


def test_a_thousand_results_among_damaged_ones(sweep):
    axes = itertools.product(["knockoff", "jbda"], "abcde", range(1, 6), ["none", "unmix"], range(10))
    for attack, defense, eps, recovery, seed in axes:
        sweep.job(attack=attack, defense=defense, eps=eps, recovery=recovery, seed=seed, attacker_acc=seed / 10)
    for text in ("", '{"dataset": ', "[]", '{"format_version": 1}', "\0\0"):
        sweep.job(text=text)
    sweep.job(attacker_acc=float("nan"))
    sweep.job(format_version=99)
    for status in ("running", "finished", "failed"):
        sweep.job("job.json", json.dumps({"status": status, "error": "it diverged"}))
    assert "Jobs without a result: 10" in sweep.report()
    assert (len(sweep.rows("results")), len(sweep.rows("points"))) == (1000, 100)
    assert [row["status"] for row in sweep.rows("problems")] == ["damaged"] * 7 + ["unfinished", "missing", "failed"]


def test_a_folder_without_jobs_is_refused(tmp_path):
    assert "no result.json under" in call(report.main, [tmp_path]).err
    assert "is not a folder" in call(report.main, [tmp_path / "gone"]).err


def test_named_thieves_share_a_board_whatever_their_attacks(sweep):
    for thief, attack, accuracy in [("naive", "knockoff", 0.6), ("sieve", "sieve", 0.9)]:
        facts = format_1.upgrade({"defense": "mad", "eps": 0.5, "recovery": "none", "attack": "knockoff"})
        named = {"thief": thief, "thief_holds": "foreign", "attack": attack, "attacker_acc": accuracy}
        sweep.job(**facts | named | {"format_version": 2, "thief_informed": thief == "sieve"})
    assert re.search(r"mad .* 60\.0 +90\.0 +sieve", sweep.report())
