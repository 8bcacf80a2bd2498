"""The trade-off between what a defense costs and what the thief gets, and accuracy against queries."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ppoison.reporting.canvas import colour, grid
from ppoison.reporting.points import UNDEFENDED, Panel, Point, Setting, group

T = TypeVar("T")
Colours = dict[str, Any]

_PANELS_IN_A_PICTURE = 8
_COSTS = {
    "accuracy": ("defender_acc", 100, "Defender's accuracy, % (higher is better)"),
    "l1": ("l1_test", 1, "Mean L1 distance of the answers (lower is better)"),
}
_ATTACKER = "Attacker's accuracy, % (lower is better)"
_WORST: dict[str, Any] = {"ls": "--", "marker": "^", "mfc": "none"}


def draw(panels: Sequence[Panel], folder: Path) -> list[Path]:
    """Write the pictures that the results allow."""
    families = list(group(panels, lambda panel: panel.family).values())
    shown = [panel for family in families for panel in family if not _repeats_a_larger_budget(panel, family)]
    colours: Colours = {}
    pictures = []
    for name, cost in _COSTS.items():
        pictures += _pictures(folder / f"tradeoff_{name}", shown, partial(_tradeoff, cost, colours))
    swept = [family for family in families if len(family) > 1]
    return pictures + _pictures(folder / "budget", swept, partial(_budget, {}))


def _repeats_a_larger_budget(panel: Panel, family: list[Panel]) -> bool:
    def experiments(of: Panel) -> set[tuple[str, float, str]]:
        return {(each.curve, each.eps, thief) for each in of.settings for thief in each.points}

    return any(other.budget > panel.budget and experiments(panel) <= experiments(other) for other in family)


def _pictures(stem: Path, items: Sequence[T], plot: Callable[[Axes, T], None]) -> list[Path]:
    paths = []
    for number, start in enumerate(range(0, len(items), _PANELS_IN_A_PICTURE), 1):
        paths.append(stem.with_name(stem.name + f"_{number}" * (number > 1) + ".png"))
        chunk = items[start : start + _PANELS_IN_A_PICTURE]
        with grid(paths[-1], len(chunk)) as axes:
            for each, item in zip(axes, chunk, strict=True):
                plot(each, item)
    return paths


def _tradeoff(cost: tuple[str, int, str], colours: Colours, axes: Axes, panel: Panel) -> None:
    figure, scale, label = cost
    curves = group((each for each in panel.settings if each.defense != UNDEFENDED), lambda each: each.curve)

    def line(points: list[Point], **style: Any) -> None:
        xs, spread = (
            [scale * stat[figure] for stat in stats] for stats in ([p.mean for p in points], [p.std for p in points])
        )
        _line(axes, xs, points, spread, **style)

    contested = False
    for name, settings in curves.items():
        # A curve starts from no defense, unless the defense has no strength to turn down.
        start = panel.undefended(settings[0]) if settings[0].eps else None
        path = [start, *settings] if start else settings
        # One defense alone leaves room for a curve for each thief.
        for thief in panel.thieves if len(curves) == 1 else [panel.naive or panel.thieves[0]]:
            if any(thief in each.points for each in settings):
                text = name if thief == panel.naive else f"{name}, {thief}"
                line([each.points[thief] for each in path if thief in each.points], **_style(colours, text))
                if len(curves) == 1 and thief == panel.naive:
                    _name_strengths(axes, settings, thief, figure, scale)
        thieves = {thief for each in settings for thief in each.points}
        if thieves != {panel.naive} and len(panel.thieves) > 1:
            # A strength that some of them were not run against would show as a dip that is not there.
            complete = [each for each in path if each is start or thieves <= each.points.keys()]
            tone = "black" if len(curves) == 1 else _style(colours, name)["color"]
            line([each.points[each.worst] for each in complete], color=tone, **_WORST)
            contested = True
    if contested:
        axes.plot([], [], color="black", label="worst case over thieves", **_WORST)
    for plain in (each for each in panel.settings if each.defense == UNDEFENDED):
        line(
            [plain.points.get(panel.naive or "") or plain.points[plain.worst]],
            color="black",
            ms=8,
            marker="o",
            ls="",
            label="undefended",
            zorder=3,
        )
    best = max(each.utility["victim_acc"] for each in panel.settings)
    ideal = (100 * best if figure == "defender_acc" else 0, 100 * (panel.chance or 0))
    axes.plot(*ideal, marker="*", ms=13, color="darkcyan", ls="", label="ideal defense")
    _frame(axes, panel.title, label)


def _name_strengths(axes: Axes, settings: list[Setting], thief: str, figure: str, scale: int) -> None:
    side, offset = ("left", 4) if figure == "defender_acc" else ("right", -4)  # below the curve, beside the error bar
    axes.margins(x=0.1)
    for each in (each for each in settings if each.eps and thief in each.points):
        at = (scale * each.points[thief].mean[figure], 100 * each.points[thief].mean["attacker_acc"])
        axes.annotate(f"ε={each.eps:g}", at, xytext=(offset, -11), textcoords="offset points", fontsize=8, ha=side)


def _budget(colours: Colours, axes: Axes, family: list[Panel]) -> None:
    entries = [(panel.budget, each, thief) for panel in family for each in panel.settings for thief in each.points]
    for (curve, eps, thief), members in group(entries, lambda e: (e[1].curve, e[1].eps, e[2])).items():
        label = (
            ("undefended" if curve == UNDEFENDED else curve)
            + f" ε={eps:g}" * bool(eps)
            + f", {thief}" * (thief != family[0].naive)
        )
        points = [setting.points[thief] for _, setting, _ in members]
        _line(axes, [budget for budget, _, _ in members], points, None, **_style(colours, label))
    axes.set_xscale("log")
    budgets = [panel.budget for panel in family]
    axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets], fontsize=8)
    axes.xaxis.set_minor_formatter(NullFormatter())
    _frame(axes, family[0].family, "Queries")


def _line(axes: Axes, xs: Sequence[float], points: list[Point], spread: list[float] | None, **style: Any) -> None:
    """The means, with a bar of one standard deviation each way."""
    ys, heights = (
        [100 * stat["attacker_acc"] for stat in stats] for stats in ([p.mean for p in points], [p.std for p in points])
    )
    axes.plot(xs, ys, **style)
    if any(heights):
        axes.errorbar(xs, ys, heights, spread, fmt="none", ecolor=style["color"], elinewidth=0.8)


def _style(colours: Colours, label: str) -> dict[str, Any]:
    tone = colours.setdefault(label, colour(len(colours)))
    return {"color": tone, "marker": "o", "ms": 4, "label": f" {label}" if label.startswith("_") else label}


def _frame(axes: Axes, title: str, xlabel: str) -> None:
    axes.set_title(textwrap.fill(title, 70), fontsize=9, y=1)
    axes.set(xlabel=xlabel, ylabel=_ATTACKER, ylim=(0, 103))
