"""The audit's search and verdict, in made-up worlds where each job's result is known."""

import json
import random

import pytest
from worlds import THIEVES, advice, audit, content, price, row, world

from ppoison.api import HOLDS
from ppoison.auditing import search, verdict
from ppoison.auditing.cautions import cautions
from ppoison.auditing.findings import Findings, Options, Setting, Thief
from ppoison.errors import UserError
from ppoison.reporting import verdict_format, verdict_page
from ppoison.reporting import verdict_words as words


@pytest.mark.parametrize("seed", range(8))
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
    firsts = (t for t in found.results if t.setting.defense == "leaky" and not (t.repeat or t.budget))
    assert [(t.setting.eps, t.thief.name) for t in firsts][:4] == [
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
        ([0.8] * 3, "holds", 3),
        ([0.935] * 3, "holds", 3),
        ([0.8, 0.95, 0.95], "undecided", 3),
        ([0.947] * 3, "broken", 1),
    ],
)
def test_a_defense_must_win_by_more_than_the_noise_on_fresh_repeats(values, status, seeds):
    found = audit(
        {Setting("mine", 1): price()}, lambda trial: values[trial.repeat % 3] - 0.1 * (trial.thief.name != "sieve")
    )
    assert (row(found, "mine")["status"], row(found, "mine")["seeds"]) == (status, seeds)
    assert (advice(found)["foreign"][0] == "mine") == (status == "holds")


def test_a_defense_that_keeps_the_top_class_never_beats_labels_only():
    found = audit({Setting("mine", 1): price(keeps_top=True)}, lambda trial: 0.3)
    assert {(each["status"], each["worst_acc"]) for each in verdict.rows(found) if each["defense"] == "mine"} == {
        ("broken", 0.95)
    }


def test_a_copy_far_below_chance_proves_nothing():
    found = audit({Setting("mine", 1): price()}, lambda trial: 0.001)
    assert advice(found)["foreign"] == ("argmax", 0)
    assert "below chance" in " ".join(cautions(found))


@pytest.mark.parametrize(("level", "spread"), [(0.6, 0.05), (0.9, 0.02)])
def test_luck_seldom_wins_and_a_real_lead_seldom_loses(level, spread):
    thieves, worlds = [Thief("one", "foreign"), Thief("other", "foreign")], 100

    def advised(seed, lead):
        rng = random.Random(seed)
        defenses = {Setting(name, 1): price(rng.choice([0, 0.004])) for name in "abcdefghij"}

        def outcome(trial):
            return level - lead * (trial.setting.defense == "a") + rng.gauss(0, spread)

        return world(defenses, outcome, thieves=thieves, budgets=[]).confirmed.get("foreign")

    assert sum(advised(seed, 0) is not None for seed in range(worlds)) <= 0.05 * worlds
    assert sum(advised(seed, 0.15) == Setting("a", 1) for seed in range(worlds)) >= 0.9 * worlds


@pytest.mark.parametrize("seed", range(6))
def test_failed_jobs_never_give_advice_that_the_full_results_contradict(seed):
    rng = random.Random(seed)
    defenses = {Setting(name, 1): price(rng.choice([0, 0.004])) for name in "abc"}
    power = {"none": 0} | {name: rng.choice([0, 0.15, 0.3]) for name in ("argmax", *"abc")}

    def accuracy(trial):
        grip = (3 - HOLDS.index(trial.thief.holds)) / 3
        return 0.97 - power[trial.setting.defense] * grip - random.Random(f"{seed}{trial}").uniform(0, 0.02)

    full, verdicts = world(defenses, accuracy), []
    for _ in range(12):
        failing = rng.sample(list(full.results), rng.choice([1, 1, 3]))
        found = world(defenses, lambda trial, failing=failing: None if trial in failing else accuracy(trial))
        given = {level: each for level, each in advice(found).items() if each[0]}
        assert given.items() <= advice(full).items()
        verdicts.append(len(given))
    assert min(verdicts) < len(HOLDS) and max(verdicts) > 0


def test_one_failure_against_labels_only_gives_no_verdict_and_says_why():
    def outcome(trial):
        failed = (trial.setting.defense, trial.thief.name) == ("argmax", "sieve")
        return None if failed else {"none": 0.9, "argmax": 0.6}[trial.setting.defense]

    found = world({}, outcome)
    assert [each[0] for each in advice(found).values()] == ["argmax", None, None, None]
    assert "sieve against argmax" in " ".join(words.advice(content(found), "foreign"))
    assert advice(audit({Setting("unpriced"): None}, None))["foreign"][0] is None


def test_the_worst_case_never_falls_and_a_smaller_budget_can_break_a_defense():
    def outcome(trial):
        if trial.setting.defense == "mine":
            return 0.5 if trial.budget != 1000 else 0.7
        return {200: 0.6, 1000: 0.92, None: 0.98}[trial.budget] - 0.1 * (trial.setting.defense == "argmax")

    found = world({Setting("mine", 1): price()}, outcome, query_cost=0.002)
    made = content(found)
    curves = {
        name: [(r["budget"], r["worst_acc"]) for r in made["budgets"] if (r["defense"], r["holds"]) == (name, "seeds")]
        for name in ("none", "mine")
    }
    assert curves["none"] == [(200, 0.6), (1000, 0.92), (5000, 0.98)]
    assert curves["mine"] == [(200, 0.5), (1000, pytest.approx(0.7)), (5000, pytest.approx(0.7))]
    assert words.summary(made).rows[1][1:] == [
        "at most 1,000, costing at most 2.00",
        "more than 5,000, costing more than 10.00",
        "mine at 1",
        "",
    ]
    fooled = audit({Setting("mine", 1): price()}, lambda trial: 0.95 if trial.budget else 0.5)
    assert advice(fooled)["foreign"] == ("argmax", 0)


def test_on_imbalanced_classes_a_copy_must_reach_the_target_in_balanced_accuracy_too():
    def outcome(trial):
        return {"attacker_acc": 0.93, "attacker_balanced_acc": 0.2 if trial.budget else 0.95}

    found = world({}, outcome, victim={"chance": 0.92, "victim_balanced_acc": 0.97})
    assert verdict.recommendation(found)["foreign"]["queries_to_copy"] == 5000
    assert "near chance" in " ".join(cautions(found))


@pytest.mark.parametrize(("alone", "advised"), [(0.98, "none"), (0.4, "mine")])
def test_no_defense_is_advised_against_a_thief_who_does_as_well_without_the_api(alone, advised):
    def outcome(trial):
        return alone if trial.thief.name == "alone" else 0.5 if trial.setting.defense == "mine" else 0.98

    found = world({Setting("mine", 1): price()}, outcome, loners=[Thief("alone", "plenty")])
    assert (advice(found)["seeds"][0], advice(found)["plenty"][0]) == ("mine", advised)
    assert ("of the API can help" in words.advice(content(found), "plenty")[0]) == (advised == "none")
    lines = words.summary_lines(words.summary(content(found)))
    assert ["0 if it makes its own labels" in each for each in lines] == [False] * 3 + [advised == "none"]


@pytest.mark.parametrize(
    ("alone", "advised", "status"), [(0.1, "dear", "holds"), (0.6, "cheap", "undecided"), (0.8, "argmax", "broken")]
)
def test_no_defense_is_credited_with_pushing_a_thief_below_what_it_gets_without_the_api(alone, advised, status):
    def outcome(trial):
        behind = {"none": 0.98, "argmax": 0.8, "dear": 0.2, "cheap": 0.5}
        return alone if trial.thief.name == "alone" else behind[trial.setting.defense]

    defenses = {Setting("dear", 1): price(0.009), Setting("cheap", 1): price()}
    found = world(defenses, outcome, loners=[Thief("alone", "nothing")])
    assert advice(found)["foreign"][0] == advised
    assert (row(found, "dear")["worst_acc"], row(found, "dear")["status"]) == (pytest.approx(max(alone, 0.2)), status)


@pytest.mark.parametrize("labels", [0.8, 0.6])
def test_a_lead_that_lies_below_the_thief_without_the_api_confirms_nothing(labels):
    def outcome(trial):
        behind = {"none": 0.95, "argmax": labels, "mine": 0.2, "top1": labels}
        return 0.775 if trial.thief.name == "alone" else behind[trial.setting.defense]

    defenses = {Setting("mine", 1): price(), Setting("top1"): price(keeps_top=True)}
    found = world(defenses, outcome, 1000, loners=[Thief("alone", "nothing")])
    assert (advice(found)["foreign"][0], row(found, "mine")["status"]) == ("argmax", "broken")
    assert row(found, "argmax")["worst_acc"] == row(found, "top1")["worst_acc"] == pytest.approx(max(labels, 0.775))


def test_a_defense_is_not_said_to_prevent_a_copy_that_takes_no_query():
    def outcome(trial):
        if trial.setting.defense == "mine":
            return 0.7 if trial.accounts else 0.5
        return 0.92 if trial.thief.name == "alone" else 0.98

    found = world({Setting("mine", 1): price(watches_accounts=True)}, outcome, loners=[Thief("alone", "nothing")])
    assert {each["worst_acc"] for each in verdict.accounts(found)} == {0.92}
    assert "does not prevent a copy" in words.advice(content(found), "foreign")[1]


@pytest.mark.parametrize(("balanced", "futile"), [(0.62, False), (0.93, True)])
def test_on_imbalanced_classes_doing_without_the_api_is_as_good_only_on_the_rare_ones_too(balanced, futile):
    def outcome(trial):
        alone = trial.thief.name == "alone"
        return {"attacker_acc": 0.97 - 0.01 * alone, "attacker_balanced_acc": balanced if alone else 0.93}

    victim = {"chance": 0.9, "victim_balanced_acc": 0.97}
    found = world({}, outcome, 500, loners=[Thief("alone", "plenty")], victim=victim)
    assert verdict.recommendation(found)["plenty"]["without_api"]["as_good"] == futile


@pytest.mark.parametrize("frugal", ["sieve", "wary"])
def test_a_defense_never_seems_to_save_the_thief_queries(frugal):
    def outcome(trial):
        if trial.thief.name == frugal:  # it needs few answers, and never gets far
            return 0.9
        return 0.98 if trial.budget is None and trial.setting.defense != "mine" else 0.5

    chosen = verdict.recommendation(world({Setting("mine", 1): price(watches_accounts=True)}, outcome))["foreign"]
    assert (chosen["defense"], chosen["queries_to_copy"], chosen["queries_to_copy_undefended"]) == ("mine", 200, 200)


def test_the_best_setting_with_confidences_is_named_once_every_thief_has_met_it():
    def accuracy(trial):  # the first thief alone would choose the leaky one
        leaks = trial.setting.defense == "leaky" and trial.thief.name == "denoise"
        return 0.7 if leaks else 0.35

    defenses = {Setting("leaky"): price(keeps_top=True), Setting("top1"): price(keeps_top=True) | {"l1_test": 0.2}}
    made = content(audit(defenses, accuracy, plain=0.77, labels=0.35))
    assert made["recommendation"]["foreign"]["with_confidences"]["defense"] == "top1"
    assert "as safe as labels only" in words.advice(made, "foreign")[1]
    assert "one account" not in words.advice(made, "foreign")[1]
    watching = {Setting("watch"): price(watches_accounts=True) | {"honest_alarms": 0.0}}
    made = content(audit(watching, lambda trial: 0.35, plain=0.77, labels=0.35))
    assert "saves 42.0 points. That is for a thief with one account." in words.advice(made, "foreign")[1]


@pytest.mark.parametrize(("labels", "foreign"), [(0.95, "mark"), (0.4, "argmax")])
def test_the_mark_is_advised_where_it_proves_a_copy_that_nothing_prevents(labels, foreign):
    def accuracy(trial):
        proved = trial.thief.holds != "plenty"
        return {"attacker_acc": 0.98 - 0.05 * proved, "proof_p_value": 1e-9 if proved else 0.2, "proof_score": 1}

    def outcome(trial):
        plain = {"none": 0.98, "argmax": labels}.get(trial.setting.defense)
        return accuracy(trial) if plain is None else 0.99 if trial.thief.holds == "plenty" else plain

    found = world({Setting("mark", 1): price(0.004, marks=True), Setting("mark", 2): price(0.02, marks=True)}, outcome)
    assert (advice(found)["foreign"][0], advice(found)["plenty"][0]) == (foreign, "none")
    assert (
        "can be proved to be a copy (p = 1e-09). The setting costs honest users up to 0.4"
        in words.advice(content(found), "foreign")[1]
    )
    assert "could not be proved" in words.advice(content(found), "plenty")[1]


def marked(outcome, labels, **options):
    """`outcome(trial)` is the accuracy of a copy of the marked model, and whether it is proved."""

    def result(trial):
        if trial.setting.defense != "mark":
            return labels if trial.setting.defense == "argmax" else 0.98
        accuracy, proved = outcome(trial)
        return {"attacker_acc": accuracy, "proof_p_value": 1e-9 if proved else 0.2, "proof_score": 1}

    return content(world({Setting("mark", 1): price(marks=True)}, result, **options))


@pytest.mark.parametrize(("labels", "advised", "escapes"), [(0.98, "none", 1), (0.92, "mark", 1), (0.5, "argmax", 0)])
def test_a_mark_meets_a_thief_who_keeps_only_the_labels_wherever_those_give_a_copy(labels, advised, escapes):
    made = marked(lambda trial: (labels, False) if trial.labels else (0.98, True), labels)
    chosen, (headline, why) = made["recommendation"]["plenty"], words.advice(made, "plenty")
    assert (chosen["defense"], [each["acc"] for each in chosen["proof"]["escapes"]]) == (advised, [labels] * escapes)
    assert (f"from the top labels alone ({labels:.1%}, p = 0.2) could not be proved" in why) == bool(escapes)
    assert ("can escape it" in headline) == (advised == "mark")


def test_the_proof_is_of_the_copy_that_was_tested_and_names_a_cheaper_one_that_escapes():
    def outcome(trial):
        return {200: (0.5, False), 1000: (0.9, False), None: (0.93, True)}[trial.budget]

    why = words.advice(marked(outcome, 0.98, loners=[Thief("alone", "plenty")]), "plenty")[1]
    assert "its best model (93.0%) can be proved" in why
    assert "But a copy from 1,000 queries (90.0%, p = 0.2) could not be proved" in why


def test_a_failed_job_leaves_out_what_it_could_have_changed():
    def accuracy(trial):
        return None if (trial.setting.defense, trial.thief.name) == ("top1", "denoise") else 0.35

    defenses = {Setting("top1"): price(keeps_top=True), Setting("worse"): price(keeps_top=True) | {"l1_test": 0.2}}
    advised = verdict.recommendation(audit(defenses, accuracy, plain=0.77, labels=0.35))["foreign"]
    assert (advised["defense"], advised["with_confidences"]) == ("argmax", None)
    watcher = {Setting("watcher"): price(watches_accounts=True, stateful=True, gives_labels=True)}
    found = audit(watcher, lambda trial: {None: 0.4, 10: None, 100: 0.95}[trial.accounts])
    assert [each["accounts"] for each in verdict.accounts(found)] == [1]


@pytest.mark.parametrize("fails", [False, True])
def test_a_mark_over_the_limit_is_tested_and_priced_but_cannot_sway_the_advice(fails):
    marks = {Setting("mark", eps): price(0.013 * eps, marks=True) for eps in (2, 1)}
    proved = {"attacker_acc": 0.97, "proof_p_value": 1e-9, "proof_score": 6}
    found = audit(marks, lambda trial: None if fails else proved)
    assert advice(found) == advice(audit({}, None))
    said = "(97.0%) can be proved to be a copy (p = 1e-09). The setting costs honest users up to 1.3 points"
    why = words.advice(content(found), "foreign")[1]
    assert (said in why, "is over the limits" in why) == (not fails, not fails)


@pytest.mark.parametrize(
    ("brief", "full", "kept"), [(0.15, 0.3, set()), (0.6, 0.7, {"seeds"}), (0.6, 0.79, {"foreign", "seeds"})]
)
def test_a_family_goes_on_only_where_it_comes_near_the_best(brief, full, kept):
    def outcome(trial):
        return 0.8 if trial.thief.family == "probe" or trial.thief.holds == "seeds" else brief if trial.brief else full

    thieves = [Thief(family + holds, holds, family=family) for family in ("scratch", "probe") for holds in HOLDS[1:3]]
    found = world({}, outcome, size=1000, thieves=thieves)
    assert {
        t.thief.holds for t in found.results if (t.thief.family, t.setting.defense) == ("scratch", "argmax")
    } == kept
    assert any(t.thief.family == "scratch" and not t.brief for t in found.results) == bool(kept)


@pytest.mark.parametrize("strongest", range(6))
def test_a_dear_defense_is_priced_at_few_strengths(strongest):
    found, settings = Findings(Options(), THIEVES), [Setting("mine", eps) for eps in range(1, 6)]
    search.price(found, settings, ["mine"], lambda _, batch: [price(0.02 * (each.eps > strongest)) for each in batch])
    assert max((each.eps for each in found.settings("mine")), default=0) == strongest
    assert len(found.prices) <= 3


def test_labels_only_is_priced_first_as_the_manual_says():
    asked, settings = [], [Setting("argmax"), Setting("mine", 1), Setting("other", 1)]
    search.price(
        Findings(Options(), THIEVES), settings, ["mine"], lambda _, batch: [asked.append(each) for each in batch]
    )
    assert asked[0] == Setting("argmax")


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
        return [0.5, 0.44, 0.56][trial.repeat % 3]

    assert warning in " ".join(cautions(audit({Setting("mine", 1): price(**facts)}, accuracy, **options)))
    assert cautions(audit({Setting("mine", 1): price()}, lambda trial: 0.5)) == []


def test_the_verdict_says_how_many_accounts_undo_a_defense_and_text_stays_text(tmp_path, capsys):
    name = "<b>$\\bad{$"
    watcher = price(watches_accounts=True, stateful=True, gives_labels=True) | {"job": "a b; rm"}
    found = audit({Setting(name): watcher}, lambda trial: {None: 0.4, 10: 0.8, 100: 0.95}[trial.accounts])
    verdict_page.write(content(found, model="<script>\x1b[2J", understates=True), tmp_path)
    out, page = " ".join(capsys.readouterr().out.split()), (tmp_path / "report/index.html").read_text()
    assert "100 accounts undo it" in out
    assert "ppoison.export 'a b; rm' --out defended.pt" in out
    assert "\x1b" not in out
    assert "<script>" not in page
    order = [page.index(each) for each in ("understates", "Queries to copy", "Use &lt;b&gt;", "<img")]
    assert order == sorted(order)
    assert json.loads((tmp_path / "report/verdict.json").read_text())["format_version"] == 2


@pytest.mark.parametrize(("text", "message"), [('{"format_version": 3}', "upgrade ppoison"), ("{", "is damaged")])
def test_a_later_verdict_is_not_taken_for_a_damaged_one(tmp_path, text, message):
    (tmp_path / "verdict.json").write_text(text)
    with pytest.raises(UserError, match=f"^[^(]*{message}"):
        verdict_format.read(tmp_path / "verdict.json")


def test_queries_to_copy_are_those_that_the_copy_used():
    found = world(
        {}, lambda trial: {"attacker_acc": 0.5} if trial.budget else {"attacker_acc": 0.95, "queries_used": 1100}
    )
    assert verdict.recommendation(found)["foreign"]["queries_to_copy_undefended"] == 1100


def test_a_copy_from_defended_answers_is_one_from_clean_answers_too():
    found = audit({Setting("mine", 1): price()}, lambda trial: 0.9, plain=0.885, labels=0.6)
    assert verdict.recommendation(found)["foreign"]["queries_to_copy_undefended"] == 5000
    assert "not yet a copy" not in words.advice(content(found), "foreign")[1]


@pytest.mark.parametrize(
    ("level", "said"), [("foreign", "; 10 accounts make a copy)"), ("seeds", "(from one account)")]
)
def test_the_headline_of_a_defense_that_watches_accounts_says_how_many(level, said):
    watcher = {Setting("mine"): price(watches_accounts=True, stateful=True)}
    thieves = [each for each in THIEVES if each.holds == level]
    made = content(audit(watcher, lambda trial: 0.96 if trial.accounts else 0.3, thieves=thieves, holds=[level]))
    assert words.summary(made).rows[0][2].endswith(said)
    assert "account" in words.advice(made, level)[1]


def test_a_limit_that_rules_out_labels_only_is_named():
    found = audit({Setting("argmax"): price(gives_labels=True, keeps_top=True) | {"l1_test": 1.4}}, None, labels=0.4)
    assert advice(found)["foreign"] == ("none", 0)
    assert "audit.max_l1" in words.advice(content(found), "foreign")[1]


@pytest.mark.parametrize(("accuracy", "warns"), [(0.75, True), (0.95, False)])
def test_a_skipped_family_is_named_if_even_plenty_made_no_copy(accuracy, warns):
    probes = [Thief(f"probe_{level}", level, family="probe") for level in ("foreign", "plenty")]
    found = world({}, lambda trial: accuracy if trial.thief in probes else 0.15, thieves=[*THIEVES, *probes])
    assert any("family of thieves was skipped" in each for each in cautions(found)) == warns
    assert any("No thief fine-tuned" in each for each in cautions(found))
