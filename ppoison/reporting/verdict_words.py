"""A verdict in plain sentences."""

import shlex
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from ppoison.errors import some
from ppoison.reporting.tables import Table
from ppoison.reporting.verdict_format import Verdict, upgraded

Row = Mapping[str, Any]

_UNDERSTATES = (
    "This verdict understates the risk. No thief started from a public pretrained network, as nearly every real one "
    "would, and on photographs that adds tens of points to a copy. Run the audit again with audit.backbones."
)
_ONE_ACCOUNT = "That is for a thief with one account."
_NEEDS = ", which takes p ≤ 1e-06"
_NAMES = {"none": "no defense", "argmax": "labels only", "top1": "the top class with its probability"}
_SETS = {
    "test": "the test images",
    "jpeg": "JPEG images",
    "rescaled": "rescaled images",
    "moved": "slightly moved images",
    "brightness": "darker and brighter images",
    "second": "your second set",
}


def thief(verdict: Verdict, level: str) -> str:
    return {
        "nothing": "A thief with no images",
        "foreign": f"A thief with images of another kind ({verdict['queries']})",
        "seeds": f"A thief with {verdict['seed_size']:,} images like yours",
        "plenty": "A thief with plenty of images like yours",
    }[level]


def name(row: Row) -> str:
    defense: str = row["defense"]
    return _NAMES.get(defense, defense) + (f" at {row['eps']:g}" if row["eps"] else "")


def caveat(verdict: Verdict) -> str | None:
    """What must be said before all else."""
    return _UNDERSTATES if verdict.get("understates") else None


def opening(verdict: Verdict) -> str:
    verdict = upgraded(verdict)
    starts = [f"from scratch ({verdict['attacker']})"] if "scratch" in verdict["families"] else []
    if set(verdict["families"]) - {"scratch"}:
        starts.append(f"from public networks ({', '.join(verdict['backbones'])})")
    text = (
        f"This model is right on {verdict['victim_acc']:.1%} of {verdict['test_size']:,} test images; the best guess "
        f"gives {verdict['chance']:.1%}. Each thief sent it up to {verdict['budget']:,} queries, and trained a model "
        f"on the answers, starting {' or '.join(starts)}."
    )
    if target := verdict["target"]:
        text += f" That counts as a copy once it has {target:.0%} of this accuracy, which is "
        text += f"{target * verdict['victim_acc']:.1%}."
    if target and verdict["imbalanced"] and (balanced := verdict["victim_balanced_acc"]):
        text += (
            f" The classes differ in size, so it must also reach {target * balanced:.1%} in balanced accuracy, the "
            "mean over the classes."
        )
    return text


def summary(verdict: Verdict) -> Table | None:
    """The queries to copy, for each kind of thief."""
    if not verdict.get("budgets"):
        return None
    cells = [
        [
            thief(verdict, level),
            *(_to_copy(verdict, row, each) if row["defense"] else "" for each in ("_undefended", "")),
            name(row) if row["defense"] else "no verdict",
            "" if not row["without_api"] else "a copy" if row["without_api"]["is_copy"] else "no copy",
        ]
        for level, row in verdict["recommendation"].items()
    ]
    return Table("Queries to copy", ["", "with no defense", "with the advice", "the advice", "without the API"], cells)


def summary_lines(table: Table) -> list[str]:
    """The same for a console."""
    return [
        f"{who}: {plain} with no defense"
        + ("" if setting == _NAMES["none"] else f"; {defended} with {setting}")
        + ("; 0 if it makes its own labels." if alone == "a copy" else ".")
        for who, plain, defended, setting, alone in table.rows
        if plain
    ]


def advice(verdict: Verdict, level: str) -> tuple[str, str]:
    """What to do about this kind of thief, and why."""
    verdict = upgraded(verdict)
    chosen, rows = verdict["recommendation"][level], {r["defense"]: r for r in verdict["rows"] if r["holds"] == level}
    if chosen["defense"] is None:
        return "No verdict.", (
            f"Jobs failed that could have changed the advice: {some(chosen['failed'])}. Mend the cause and run the "
            "same command again, or leave them out with audit.defenses or audit.thieves."
        )
    plain, labels = (_accuracy(verdict, rows[defense]) for defense in ("none", "argmax"))
    why = [f"With no defense, the thief's model is right {plain} of the time; with labels only, {labels}."]
    if (sent := chosen["most_queries"]) and sent < verdict["budget"]:
        why.append(f"It had images for {sent:,} queries only, and more would raise that.")
    elif level == "foreign" and verdict["budgets"] and not chosen["queries_to_copy_undefended"]:
        why.append("That is not yet a copy, but more queries may make one: audit again with more of them.")
    alone, marks = chosen["without_api"], chosen["status"] == "marks"
    if alone:
        means = "it prints itself" if alone["thief"].startswith("alone_printed") else "it labels itself"
        why.append(f"With no query at all, from images that {means}, it gets {alone['acc']:.1%}.")
        if alone["is_copy"]:
            why.append("That is already as good as a copy.")
    if marks:
        headline = f"Use {name(chosen)}, which proves a copy that nothing prevents."
        headline += " A careful thief can escape it." * bool(chosen["proof"]["escapes"])
        if (strongest := rows[chosen["strongest"]])["defense"] != "none":
            why.append(f"The best confirmed setting, {name(strongest)}, lets it reach {_accuracy(verdict, strongest)}.")
    elif chosen["defense"] == "none":
        headline, more = _without_a_defense(rows, bool(alone and alone["as_good"]))
        why.append(more)
    elif chosen["defense"] == "argmax":
        headline = "Serve labels only."
        why.append(_cost(chosen))
    else:
        headline = f"Use {name(chosen)}." + (" But see the warnings." if verdict["warnings"] else "")
        why.append(f"With {chosen['defense']}, {_accuracy(verdict, chosen)}. {_cost(chosen)}")
        if chosen["honest_alarms"] is not None:
            why.append("Users whose images differ from yours may get wrong answers, so run it to watch only at first.")
        why += _accounts(verdict, chosen["defense"], level)
    if marks and alone and alone["as_good"]:
        why.append("So no defense of the API can help, and a thief who never asks carries no mark.")
    if not marks and chosen["defense"] != "none" and (chosen["queries_to_copy"] or (alone and alone["is_copy"])):
        why.append("It slows the thief, and does not prevent a copy.")
    if undecided := [name(row) for row in rows.values() if row["status"] == "undecided"]:
        why.append(f"Undecided: {', '.join(undecided)}.")
    proof = _proof(chosen["proof"], rows["argmax"])
    if marks:
        proof.append("Publish the digest that the export prints, and test a suspect with python -m ppoison.verify.")
    return headline, "\n".join(
        " ".join(each) for each in (why, _with_confidences(verdict, chosen, rows), proof) if each
    )


def exports(verdict: Verdict) -> dict[str, str]:
    """The command that writes each recommended setting to a file."""
    rows = [row for row in verdict["recommendation"].values() if row["defense"]]
    rows += [each for row in rows if (each := row.get("with_confidences"))]
    return {
        name(row): f"python -m ppoison.export {shlex.quote(row['job'])} --out defended.{row['suffix']}" for row in rows
    }


def leaderboard(verdict: Verdict, level: str) -> Table:
    rows = sorted(
        (r for r in verdict["rows"] if r["holds"] == level), key=lambda r: (r["worst_acc"] is None, r["worst_acc"])
    )
    balanced = ["balanced %"] if verdict.get("imbalanced") else []
    cells = [
        [
            name(r),
            r["status"],
            figure(r),
            *([_points(r["worst_balanced_acc"])] if balanced else []),
            r["thief"] or "",
            str(r["seeds"] or ""),
            _points(r["noise"]),
            _points(r["honest_loss"]),
        ]
        for r in rows
    ]
    return Table(
        thief(verdict, level),
        ["defense", "outcome", "worst case %", *balanced, "by", "repeats", "noise", "honest loss"],
        cells,
    )


def figure(row: Row) -> str:
    """A worst case, marked as a lower bound where the audit stopped early."""
    return "" if row["worst_acc"] is None else "≥ " * (not row["complete"]) + f"{100 * row['worst_acc']:.1f}"


def details(verdict: Verdict) -> list[Table]:
    accounts = [
        [r["defense"], f"{r['accounts']:,}", _points(r["worst_acc"]), r["thief"], "undone" * r["undone"]]
        for r in verdict["accounts"]
    ]
    prices = [
        [
            name(r),
            *(_points(r[key]) for key in ("defender_acc", "honest_loss")),
            r["honest_worst_set"] if r["honest_loss"] else "",
            "" if r["l1_test"] is None else f"{r['l1_test']:.2f}",
            *(_points(r[key]) for key in ("defender_ece", "honest_alarms")),
            "yes" if r["within_limits"] else "no",
            PurePath(r["job"] or "").name,
        ]
        for r in verdict["prices"]
    ]
    trials = [
        [
            name(r),
            r["thief"] + (" (brief)" if r.get("brief") else " (labels only)" if r.get("labels") else ""),
            r["holds"],
            "" if r.get("queries_used") is None else f"{r['queries_used']:,}",
            str(r["accounts"]),
            str(r["seed"]),
            _points(r["attacker_acc"]),
            str(r["alarm_query"] or ""),
        ]
        for r in sorted(verdict["trials"], key=lambda r: (r["defense"], r["eps"], r["accounts"], -r["attacker_acc"]))
    ]
    budgets = [
        [r["holds"], name(r), f"{r['budget']:,}", _points(r["worst_acc"]), r["thief"]]
        for r in verdict.get("budgets", [])
    ]
    tables = [
        Table("The worst case at each budget", ["holds", "defense", "queries", "worst case %", "by"], budgets),
        Table(
            "What more accounts buy a thief with foreign images",
            ["defense", "accounts", "worst case %", "by", ""],
            accounts,
        ),
        Table(
            "What each setting costs honest users",
            [
                "defense",
                "accuracy %",
                "honest loss",
                "on",
                "L1",
                "calibration error %",
                "false alarms %",
                "within limits",
                "job to export",
            ],
            prices,
        ),
        Table(
            "Every thief that was run",
            ["defense", "thief", "holds", "queries", "accounts", "seed", "copy %", "alarm at query"],
            trials,
        ),
    ]
    return [table for table in tables if table.rows]


def _to_copy(verdict: Verdict, row: Row, which: str) -> str:
    count, more = row[f"queries_to_copy{which}"], ""
    if count is None:
        count, more = row["most_queries"], "more than "
    price = None if verdict["query_cost"] is None else count * verdict["query_cost"]
    shown = "" if price is None else f"{price:,.2f}" if price >= 0.1 else f"{price:.2g}"
    if not more and count == min(each["budget"] for each in verdict["budgets"]):
        more = "at most "
    return f"{more}{count:,}" + (f", costing {more}{shown}" if shown else "")


def _accuracy(verdict: Verdict, row: Row) -> str:
    balanced = row.get("worst_balanced_acc") if verdict["imbalanced"] else None
    return _percent(row["worst_acc"]) + ("" if balanced is None else f" ({balanced:.1%} balanced)")


def _without_a_defense(rows: Mapping[str, Row], futile: bool) -> tuple[str, str]:
    """It claims no more than was tried."""
    if futile:
        return "No defense of the API can help.", "All that the API saves it is the labelling."
    tried = [name(row) for row in rows.values() if row["status"] in ("broken", "beaten", "undecided")]
    costly = sum(row["status"] == "too costly" and row["worst_acc"] is None for row in rows.values())
    over = f" {costly} more cost honest users too much to be tried." if costly else ""
    if not tried:
        return "Labels only was not shown to help.", "No other defense was tried." + over
    return "No defense that was tried was shown to help.", f"The audit tried {some(tried, 4)}.{over}"


def _with_confidences(verdict: Verdict, chosen: Row, rows: Mapping[str, Row]) -> list[str]:
    if not (row := chosen["with_confidences"]):
        return []
    saved, noise = rows["none"]["worst_acc"] - row["worst_acc"], row["noise"] or 0
    if saved <= noise:
        worth = "which is within the noise of no defense"
    elif abs(row["worst_acc"] - rows["argmax"]["worst_acc"]) <= noise:
        worth = f"which is as safe as labels only, within the noise, and saves {_points(saved)} points"
    else:
        worth = f"which saves {_points(saved)} points"
    said = [f"If you must serve confidences, the best setting is {name(row)}: {_accuracy(verdict, row)}, {worth}."]
    return said + [_ONE_ACCOUNT] * (row["honest_alarms"] is not None)


def _proof(row: Row | None, labels: Row) -> list[str]:
    if not row:
        return []
    p_value = "p < 1e-300" if row["p_value"] < 1e-300 else f"p = {row['p_value']:.1g}"
    found = f"Behind {name(row)}, its best model ({_percent(row['worst_acc'])})"
    ways = [
        ("from the top labels alone" if each["budget"] is None else f"from {each['budget']:,} queries")
        + f" ({each['acc']:.1%}, p = {each['p_value']:.1g})"
        for each in row["escapes"]
    ]
    by_labels = any(each["budget"] is None for each in row["escapes"])
    if not row["proved"]:
        if by_labels:
            return [f"Behind {name(row)}, a copy {ways[0]} could not be proved{_NEEDS}, so the mark is no remedy."]
        return [f"{found} could not be proved to be a copy ({p_value}){_NEEDS}."]
    over = " That setting is over the limits on honest users' cost, so it is not advised." * (
        row["status"] == "too costly"
    )
    said = [f"{found} can be proved to be a copy ({p_value}). {_cost(row)}{over}"]
    if ways:
        said.append(f"But a copy {', or '.join(ways)} could not be proved.")
    if not (row["gives_labels"] or by_labels):
        said.append(f"A thief who keeps only the top labels gets {_percent(labels['worst_acc'])}, and a fainter mark.")
    return said


def _cost(row: Row) -> str:
    if row["honest_loss"] < 0.0005:
        free = "In these tests the setting cost honest users no accuracy"
        return free + ", but they get no confidences" * row["gives_labels"] + "."
    loss = f"{_points(row['honest_loss'])} points of accuracy, on {_SETS[row['honest_worst_set']]}"
    return f"The setting costs honest users up to {loss}" + ", and they get no confidences" * row["gives_labels"] + "."


def _accounts(verdict: Verdict, defense: str, level: str) -> list[str]:
    if len(ladder := [row for row in verdict["accounts"] if row["defense"] == defense]) < 2 or level != "foreign":
        return [_ONE_ACCOUNT] * bool(ladder)
    steps = ", ".join(f"{_percent(row['worst_acc'])} with {row['accounts']:,} accounts" for row in ladder[1:])
    end = f"{ladder[-1]['accounts']:,} accounts " + ("undo it" if ladder[-1]["undone"] else "do not yet undo it")
    return [f"It rests on accounts being hard to get: {end}. The copy reaches {steps}."]


def _percent(value: float | None) -> str:
    return "(not measured)" if value is None else f"{value:.1%}"


def _points(value: float | None) -> str:
    return "" if value is None else f"{round(100 * value, 1) + 0:.1f}"
