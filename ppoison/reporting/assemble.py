"""Writes a report's files, and prints its tables."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppoison.errors import number
from ppoison.reporting import leaderboard, pages, plots, points, results, tables
from ppoison.store.files import write_csv

_CONSOLE_ROWS = 60


@dataclass(frozen=True)
class Report:
    """`records` holds the rows of each CSV file, by its stem."""

    folder: Path
    records: dict[str, list[dict[str, Any]]]
    pictures: list[Path]


def report(
    folders: Sequence[Path], out: Path | None = None, *, max_accuracy_loss: float = 1.0, max_l1: float = 1.0
) -> Report:
    """Report on the jobs under `folders`, into `out` or the first folder's `report`."""
    limits = number("--max-accuracy-loss", max_accuracy_loss), number("--max-l1", max_l1)
    jobs, problems = results.load(folders)
    out = out or folders[0] / "report"
    panels = points.panels(jobs)
    contested = [panel for panel in panels if panel.thieves != [panel.naive]]
    boards = [board for panel in contested for board in leaderboard.boards(panel, *limits)]

    for pattern in ("tradeoff_*.png", "budget.png", "budget_*.png", "leaderboard.csv", "problems.csv"):
        for stale in out.glob(pattern):
            stale.unlink()
    records = {
        "results": jobs,
        "points": [row for panel in panels for row in tables.points_records(panel)],
        "leaderboard": [row for board in boards for row in tables.board_records(board)],
        "problems": [vars(problem) for problem in problems],
    }
    records = {name: rows for name, rows in records.items() if rows or name in ("results", "points")}
    for name, rows in records.items():
        write_csv(out / f"{name}.csv", rows)
    pictures = plots.draw(panels, out)

    board_tables, point_tables = list(map(tables.board_table, boards)), list(map(tables.points_table, panels))
    problem_table = tables.problems_table(problems)
    warnings = dict.fromkeys(str(job["victim_warning"]) for job in jobs if job.get("victim_warning"))
    index = out / ("jobs.html" if (out / "verdict.json").exists() else "index.html")  # an audit keeps its own page
    pages.write(
        "page.html.j2",
        index,
        count=len(jobs),
        cautions=[*warnings, *tables.cautions(sorted({name for panel in panels for name in panel.unaudited}))],
        boards=board_tables,
        tables=point_tables,
        problems=problem_table,
        pictures={path.stem: base64.b64encode(path.read_bytes()).decode() for path in pictures},
    )

    too_long = boards and len(records["points"]) > _CONSOLE_ROWS
    shown = [*board_tables, *([] if too_long else point_tables), problem_table if problems else ""]
    shown += [f"Warning: {tables.printable(text)}" for text in warnings]
    print("", *(f"{each}\n" for each in shown if each), f"Report: {index}", sep="\n", flush=True)
    return Report(out, records, pictures)
