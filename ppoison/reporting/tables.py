"""The report's tables, as text for the console and the page, and as numbers for CSV."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any

from ppoison.reporting.leaderboard import Board, untested
from ppoison.reporting.points import Panel, Point, ReportedSetting
from ppoison.reporting.results import FIGURES, Problem

_PARTIAL, _RETRAINED = "*", "†"
_NOTES = {
    _PARTIAL: "Some thieves were not run against this setting, so its worst case may be worse.",
    _RETRAINED: "It retrains the victim. Its L1 is measured from that victim's own posteriors.",
}


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    unaudited: Sequence[str] = ()

    @property
    def notes(self) -> list[str]:
        """What its marks mean, and what it leaves out."""
        used = {word for row in self.rows for cell in row for word in cell.split()[1:]}
        return [f"{mark} {note}" for mark, note in _NOTES.items() if mark in used] + cautions(self.unaudited)

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([printable(self.title), *body, *map(printable, self.notes)])


def cautions(unaudited: Sequence[str]) -> list[str]:
    """A warning about these defenses, if there are any."""
    warning = "No thief who knows the defense was run against {}. One may do far better: try ppoison audit."
    return [warning.format(", ".join(unaudited))] if unaudited else []


def printable(text: str) -> str:
    """Keep a name's control characters from reaching the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def points_table(panel: Panel) -> Table:
    rows = [
        [
            _name(setting.curve, setting, bool(untested(panel, setting))),
            _eps(setting),
            thief,
            *(_percent(point, figure) for figure in ("defender_acc", "attacker_acc", "fidelity")),
            *(f"{point.mean[figure]:.3f}" for figure in ("l1_test", "l1_queries")),
            _honest_loss(point.mean),
            str(point.seeds),
        ]
        for setting, thief, point in _points(panel)
    ]
    columns = [
        "defense",
        "eps",
        "thief",
        "defender %",
        "attacker %",
        "fidelity %",
        "L1 test",
        "L1 queries",
        "honest loss",
        "repeats",
    ]
    return Table(panel.title, columns, rows, panel.unaudited)


def points_records(panel: Panel) -> Iterator[dict[str, Any]]:
    for setting, thief, point in _points(panel):
        head = {"panel": panel.family, "budget": panel.budget, "defense": setting.curve, "eps": setting.eps}
        means = {figure: point.mean[figure] for figure in FIGURES}
        spread = {f"{figure}_std": point.std[figure] for figure in FIGURES}
        honest = {"honest_loss": point.mean.get("honest_loss"), "honest_loss_std": point.std.get("honest_loss")}
        yield {**head, "thief": thief, "seeds": point.seeds, **means, **spread, **honest}


def board_table(board: Board) -> Table:
    rows = []
    for entry in board.entries:
        name = f"({entry.name})" if entry.yardstick else entry.name
        if (setting := entry.setting) is None:
            rows.append([name, entry.absence, *[""] * 7])
            continue
        naive, worst, l1 = (
            setting.points.get(board.panel.naive or ""),
            setting.points[setting.worst],
            setting.utility["l1_test"],
        )
        rows.append(
            [
                _name(name, setting, bool(entry.untested)),
                _eps(setting),
                f"{100 * setting.utility['defender_acc']:.1f}",
                "" if isnan(l1) else f"{l1:.2f}",
                _percent(naive, "attacker_acc") if naive else "",
                _percent(worst, "attacker_acc"),
                setting.worst,
                _honest_loss(setting.utility),
                str(worst.seeds),
            ]
        )
    columns = ["defense", "best eps", "defender %", "L1", "naive %", "worst case %", "by", "honest loss", "repeats"]
    return Table(f"{board.title}: the best strengths with {board.limit}", columns, rows, board.panel.unaudited)


def board_records(board: Board) -> Iterator[dict[str, Any]]:
    for entry in board.entries:
        record: dict[str, Any] = {"panel": board.title, "limit": board.limit, "defense": entry.name}
        if setting := entry.setting:
            naive, l1 = setting.points.get(board.panel.naive or ""), setting.utility["l1_test"]
            record |= {
                "eps": setting.eps,
                "defender_acc": setting.utility["defender_acc"],
                "l1_test": None if isnan(l1) else l1,
                "naive_acc": naive.mean["attacker_acc"] if naive else None,
                "worst_acc": setting.points[setting.worst].mean["attacker_acc"],
                "worst_thief": setting.worst,
                "untested": "; ".join(entry.untested),
                "honest_loss": setting.utility.get("honest_loss"),
            }
        yield record


def problems_table(problems: Sequence[Problem]) -> Table:
    rows = [[problem.status, problem.job, problem.name, problem.detail] for problem in problems]
    return Table(f"Jobs without a result: {len(rows)}", ["status", "job", "name", "why"], rows)


def _points(panel: Panel) -> Iterator[tuple[ReportedSetting, str, Point]]:
    for setting in panel.settings:
        yield from ((setting, thief, setting.points[thief]) for thief in panel.thieves if thief in setting.points)


def _name(name: str, setting: ReportedSetting, partial: bool) -> str:
    return name + f" {_PARTIAL}" * partial + f" {_RETRAINED}" * setting.retrains


def _eps(setting: ReportedSetting) -> str:
    return f"{setting.eps:g}" if setting.eps else "-"


def _honest_loss(means: dict[str, float]) -> str:
    """In points of accuracy."""
    return f"{100 * means['honest_loss']:z.1f}" if "honest_loss" in means else ""


def _percent(point: Point, figure: str) -> str:
    return f"{100 * point.mean[figure]:.1f}" + f" ± {100 * point.std[figure]:.1f}" * (point.seeds > 1)
