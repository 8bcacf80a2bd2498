"""A verdict in plain words: how it opens and ends, and the parts that stand between."""

import shlex

from ppoison.reporting.verdict_advice import advice
from ppoison.reporting.verdict_format import Verdict, upgraded
from ppoison.reporting.verdict_tables import details, leaderboard, summary, summary_lines
from ppoison.reporting.verdict_terms import figure, name, thief

__all__ = [
    "advice",
    "caveat",
    "details",
    "exports",
    "figure",
    "leaderboard",
    "name",
    "opening",
    "summary",
    "summary_lines",
    "thief",
]

_UNDERSTATES = (
    "This verdict understates the risk. No thief started from a public pretrained network, as nearly every real one "
    "would, and on photographs that adds tens of points to a copy. Run the audit again with audit.backbones."
)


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


def exports(verdict: Verdict) -> dict[str, str]:
    """The command that writes each recommended setting to a file."""
    rows = [row for row in verdict["recommendation"].values() if row["defense"]]
    rows += [each for row in rows if (each := row.get("with_confidences"))]
    return {
        name(row): f"python -m ppoison.export {shlex.quote(row['job'])} --out defended.{row['suffix']}" for row in rows
    }
