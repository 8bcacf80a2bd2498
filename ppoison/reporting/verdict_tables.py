"""A verdict's tables."""

from pathlib import PurePath

from ppoison.reporting.tables import Table
from ppoison.reporting.verdict_format import Verdict
from ppoison.reporting.verdict_terms import NAMES, Row, figure, name, points, thief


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
        + ("" if setting == NAMES["none"] else f"; {defended} with {setting}")
        + ("; 0 if it makes its own labels." if alone == "a copy" else ".")
        for who, plain, defended, setting, alone in table.rows
        if plain
    ]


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
            *([points(r["worst_balanced_acc"])] if balanced else []),
            r["thief"] or "",
            str(r["seeds"] or ""),
            points(r["noise"]),
            points(r["honest_loss"]),
        ]
        for r in rows
    ]
    return Table(
        thief(verdict, level),
        ["defense", "outcome", "worst case %", *balanced, "by", "repeats", "noise", "honest loss"],
        cells,
    )


def details(verdict: Verdict) -> list[Table]:
    accounts = [
        [r["defense"], f"{r['accounts']:,}", points(r["worst_acc"]), r["thief"], "undone" * r["undone"]]
        for r in verdict["accounts"]
    ]
    prices = [
        [
            name(r),
            *(points(r[key]) for key in ("defender_acc", "honest_loss")),
            r["honest_worst_set"] if r["honest_loss"] else "",
            "" if r["l1_test"] is None else f"{r['l1_test']:.2f}",
            *(points(r[key]) for key in ("defender_ece", "honest_alarms")),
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
            points(r["attacker_acc"]),
            str(r["alarm_query"] or ""),
        ]
        for r in sorted(verdict["trials"], key=lambda r: (r["defense"], r["eps"], r["accounts"], -r["attacker_acc"]))
    ]
    budgets = [
        [r["holds"], name(r), f"{r['budget']:,}", points(r["worst_acc"]), r["thief"]]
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
    count, more = row[f"queries_to_copy{which}"], "at most "
    if count is None:
        count, more = row["most_queries"], "more than "
    price = None if verdict["query_cost"] is None else count * verdict["query_cost"]
    shown = "" if price is None else f"{price:,.2f}" if price >= 0.1 else f"{price:.2g}"
    text = f"{more}{count:,}" + (f", costing {more}{shown}" if shown else "")
    if which or row["honest_alarms"] is None or row["queries_to_copy"]:
        return text
    several = row["accounts_to_copy"]
    return f"{text} (from one account{f'; {several:,} accounts make a copy' if several else ''})"
