"""Logs a report as a run of its own, beside the runs of its jobs."""

from collections.abc import Iterator
from typing import Any

from ppoison.reporting.assemble import Report
from ppoison.reporting.plots import COSTS, distinct
from ppoison.reporting.points import Panel
from ppoison.tracking import RunInfo, Tracker


def log(made: Report, tracker: Tracker, info: RunInfo) -> None:
    """Each trade-off as a chart to hover over, and the report's tables and pictures."""
    with tracker.open(info):
        for number, panel in enumerate(distinct(made.panels), 1):
            for cost, (figure, _, _) in COSTS.items():
                name = f"tradeoff/{cost}" if number == 1 else f"tradeoff/{cost}_{number}"
                tracker.write_chart(name, f"Attacker's accuracy: {panel.title}", list(_points(panel, figure)))
        for table, rows in made.records.items():
            if rows:
                tracker.write_table(table, rows)
        for picture in made.pictures:
            tracker.write_picture(picture.stem, picture)
        tracker.write_summary({"jobs": len(made.records["results"]), "failed": len(made.records.get("problems", ()))})


def _points(panel: Panel, cost: str) -> Iterator[dict[str, Any]]:
    for setting in panel.settings:
        for thief, point in setting.points.items():
            position = {cost: point.mean[cost], "attacker_acc": point.mean["attacker_acc"]}
            names = {"defense": setting.curve, "eps": setting.eps, "thief": thief, "seeds": point.seeds}
            yield position | names | point.mean
