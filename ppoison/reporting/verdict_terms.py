"""What a verdict calls its thieves and settings, and how it prints their figures."""

from collections.abc import Mapping
from typing import Any

from ppoison.reporting.verdict_format import Verdict

Row = Mapping[str, Any]

NAMES = {"none": "no defense", "argmax": "labels only", "top1": "the top class with its probability"}


def thief(verdict: Verdict, level: str) -> str:
    return {
        "nothing": "A thief with no images",
        "foreign": f"A thief with images of another kind ({verdict['queries']})",
        "seeds": f"A thief with {verdict['seed_size']:,} images like yours",
        "plenty": "A thief with plenty of images like yours",
    }[level]


def name(row: Row) -> str:
    defense: str = row["defense"]
    return NAMES.get(defense, defense) + (f" at {row['eps']:g}" if row["eps"] else "")


def figure(row: Row) -> str:
    """A worst case, marked as a lower bound where the audit stopped early."""
    return "" if row["worst_acc"] is None else "≥ " * (not row["complete"]) + f"{100 * row['worst_acc']:.1f}"


def percent(value: float | None) -> str:
    return "(not measured)" if value is None else f"{value:.1%}"


def points(value: float | None) -> str:
    return "" if value is None else f"{round(100 * value, 1) + 0:.1f}"
