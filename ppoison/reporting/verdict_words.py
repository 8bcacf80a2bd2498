"""A verdict in plain sentences."""

import shlex
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from ppoison.reporting.tables import Table

Verdict = Mapping[str, Any]

_NAMES = {"none": "no defense", "argmax": "labels only"}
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


def name(row: Mapping[str, Any]) -> str:
    return _NAMES.get(row["defense"], row["defense"]) + f" at {row['eps']:g}" * bool(row["eps"])


def opening(verdict: Verdict) -> str:
    return (
        f"This model is right on {verdict['victim_acc']:.1%} of {verdict['test_size']:,} test images; guessing gives "
        f"{1 / verdict['classes']:.1%}. Each thief sent it up to {verdict['budget']:,} queries, and trained a copy "
        f"({verdict['attacker']}) on the answers."
    )


def advice(verdict: Verdict, level: str) -> tuple[str, str]:
    """What to do about this kind of thief, and why."""
    chosen, rows = verdict["recommendation"][level], {r["defense"]: r for r in verdict["rows"] if r["holds"] == level}
    plain, labels = (_percent(rows[defense]["worst_acc"]) for defense in _NAMES)
    why = [f"With no defense, the copy is right {plain} of the time. If you serve only the top label, {labels}."]
    if chosen["defense"] == "none":
        headline = "No defense helps."
        why.append("Nothing that was tried within your limits lowers that by more than the noise.")
    elif chosen["defense"] == "argmax":
        headline = "Serve labels only."
        why.append("That costs no accuracy, but users get no confidences. No defense beats it by more than the noise.")
    else:
        headline = f"Use {name(chosen)}."
        why.append(f"With {chosen['defense']}, {_percent(chosen['worst_acc'])}. {_cost(chosen)}")
        if chosen["honest_alarms"] is not None:
            why.append("Users whose images differ from yours may get wrong answers, so run it to watch only at first.")
        why += _accounts(verdict, chosen["defense"], level)
    if verdict["warnings"]:
        headline += " But see the warnings." * (chosen["defense"] not in _NAMES)
    if undecided := [name(row) for row in rows.values() if row["status"] == "undecided"]:
        why.append(f"Undecided: {', '.join(undecided)}.")
    return headline, " ".join(why)


def exports(verdict: Verdict) -> dict[str, str]:
    """The command that writes each recommended setting to a file."""
    return {
        name(row): f"python -m ppoison.export {shlex.quote(row['job'])} --out defended.{row['suffix']}"
        for row in verdict["recommendation"].values()
    }


def leaderboard(verdict: Verdict, level: str) -> Table:
    rows = sorted(
        (r for r in verdict["rows"] if r["holds"] == level), key=lambda r: (r["worst_acc"] is None, r["worst_acc"])
    )
    cells = [
        [
            name(r),
            r["status"],
            figure(r),
            r["thief"] or "",
            str(r["seeds"] or ""),
            _points(r["noise"]),
            _points(r["honest_loss"]),
        ]
        for r in rows
    ]
    return Table(
        thief(verdict, level), ["defense", "outcome", "worst case %", "by", "seeds", "noise", "honest loss"], cells
    )


def figure(row: Mapping[str, Any]) -> str:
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
            r["thief"],
            r["holds"],
            str(r["accounts"]),
            str(r["seed"]),
            _points(r["attacker_acc"]),
            str(r["alarm_query"] or ""),
        ]
        for r in sorted(verdict["trials"], key=lambda r: (r["defense"], r["eps"], r["accounts"], -r["attacker_acc"]))
    ]
    tables = [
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
            ["defense", "thief", "holds", "accounts", "seed", "copy %", "alarm at query"],
            trials,
        ),
    ]
    return [table for table in tables if table.rows]


def _cost(row: Mapping[str, Any]) -> str:
    if row["honest_loss"] < 0.0005:
        return (
            "In these tests it cost honest users no accuracy"
            + ", but they get no confidences" * row["gives_labels"]
            + "."
        )
    loss = f"{_points(row['honest_loss'])} points of accuracy, on {_SETS[row['honest_worst_set']]}"
    return f"It costs honest users up to {loss}" + ", and they get no confidences" * row["gives_labels"] + "."


def _accounts(verdict: Verdict, defense: str, level: str) -> list[str]:
    if len(ladder := [row for row in verdict["accounts"] if row["defense"] == defense]) < 2 or level != "foreign":
        return ["That is for a thief with one account."] * bool(ladder)
    steps = ", ".join(f"{_percent(row['worst_acc'])} with {row['accounts']:,} accounts" for row in ladder[1:])
    end = f"{ladder[-1]['accounts']:,} accounts " + ("undo it" if ladder[-1]["undone"] else "do not yet undo it")
    return [f"It rests on accounts being hard to get: {end}. The copy reaches {steps}."]


def _percent(value: float | None) -> str:
    return "(not measured)" if value is None else f"{value:.1%}"


def _points(value: float | None) -> str:
    return "" if value is None else f"{round(100 * value, 1) + 0:.1f}"
