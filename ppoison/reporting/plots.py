"""The report's pictures: a defense's cost against the thief's gain, accuracy against queries, and learning curves."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from ppoison.reporting.canvas import colour, grid
from ppoison.reporting.details import Curve, Details
from ppoison.reporting.labels import Label, place
from ppoison.reporting.points import UNDEFENDED, Panel, Point, ReportedSetting, group

T = TypeVar("T")
Colours = dict[str, Any]  # each label's place in the order of styles
Learning = tuple[str, str, dict[str, Curve]]  # a panel's title, the figure that it shows, and its curves by label

_PANELS_IN_A_PICTURE = 8
_MOST_CURVES = 12  # in a panel of learning curves
# Each cost's figure, the factor for its axis, and the axis's label.
COSTS = {
    "accuracy": ("defender_acc", 100, "Defender's accuracy, % (higher is better)"),
    "l1": ("l1_test", 1, "Mean L1 distance of the answers (lower is better)"),
}
_ATTACKER = "Attacker's accuracy, % (lower is better)"
_LEAST_SPAN = 0.02  # of an axis, as a share of its figure's unit, so that noise does not fill a panel
# A wide, pale band under the other lines, since it always runs along one of them.
_WORST: dict[str, Any] = {"lw": 7, "alpha": 0.2, "marker": "^", "ms": 13, "mew": 0, "zorder": 1.6}
_MARKERS = "osD^vPX<>*"
_DASHES = ((5, 2), (1.5, 1.5), (6, 2, 1.5, 2), (3, 3))


def draw(panels: Sequence[Panel], folder: Path, details: Details | None = None) -> list[Path]:
    """Write the pictures that the results allow. It gives their PNG files."""
    shown = distinct(panels)
    colours: Colours = {}
    pictures = []
    for name, cost in COSTS.items():
        pictures += _pictures(folder / f"tradeoff_{name}", shown, partial(_tradeoff, cost, colours))
    swept = [family for family in group(panels, lambda panel: panel.family).values() if len(family) > 1]
    pictures += _pictures(folder / "budget", swept, partial(_budget, {}))
    learning = _learning_panels(shown, details) if details else []
    return pictures + _pictures(folder / "learning", learning, partial(_learning, {}))


def distinct(panels: Sequence[Panel]) -> list[Panel]:
    """The panels but those whose experiments were all run at a larger budget too."""

    def experiments(of: Panel) -> set[tuple[str, float, str]]:
        return {(setting.curve, setting.eps, thief) for setting in of.settings for thief in setting.points}

    return [
        panel
        for family in group(panels, lambda panel: panel.family).values()
        for panel in family
        if not any(other.budget > panel.budget and experiments(panel) <= experiments(other) for other in family)
    ]


def _pictures(stem: Path, items: Sequence[T], plot: Callable[[Axes, T], None]) -> list[Path]:
    paths = []
    for number, start in enumerate(range(0, len(items), _PANELS_IN_A_PICTURE), 1):
        paths.append(stem.with_name(f"{stem.name}.png" if number == 1 else f"{stem.name}_{number}.png"))
        chunk = items[start : start + _PANELS_IN_A_PICTURE]
        with grid(paths[-1], len(chunk)) as panels:
            for axes, item in zip(panels, chunk, strict=True):
                plot(axes, item)
    return paths


def _tradeoff(cost: tuple[str, int, str], colours: Colours, axes: Axes, panel: Panel) -> None:
    figure, scale, label = cost
    curves = group((setting for setting in panel.settings if setting.defense != UNDEFENDED), lambda each: each.curve)

    def line(points: list[Point], **style: Any) -> None:
        xs, spread = (
            [scale * stat[figure] for stat in stats] for stats in ([p.mean for p in points], [p.std for p in points])
        )
        _line(axes, xs, points, spread, **style)

    contested, strengths = False, []
    for name, settings in curves.items():
        # A curve starts from no defense, unless the defense has no strength to turn down.
        start = panel.undefended(settings[0]) if settings[0].eps else None
        path = [start, *settings] if start else settings
        thieves = [thief for thief in panel.thieves if any(thief in setting.points for setting in settings)]
        # One defense alone leaves room for a curve for each thief.
        for thief in thieves if len(curves) == 1 else thieves[:1]:
            style = _style(colours, name if thief == panel.naive else f"{name}, {thief}")
            line([setting.points[thief] for setting in path if thief in setting.points], **style)
            if thief == thieves[0]:
                tone = style["color"]
                strengths += _strengths(settings, thief, figure, scale, tone)
        if len(thieves) > 1:
            # A strength that some of them were not run against would show as a dip that is not there.
            complete = [each for each in path if each is start or set(thieves) <= each.points.keys()]
            worst = [setting.points[setting.worst] for setting in complete]
            line(worst, color="black" if len(curves) == 1 else tone, **_WORST)
            contested = True
    if contested:
        axes.plot([], [], color="black", label="worst case over thieves", **_WORST)
    for plain in (setting for setting in panel.settings if setting.defense == UNDEFENDED):
        point = plain.points.get(panel.naive or "") or plain.points[plain.worst]
        line([point], color="black", marker="o", ms=14, mfc="none", mew=1.5, ls="", label="undefended")
    _fit(axes, scale * _LEAST_SPAN)
    best = max(setting.utility["victim_acc"] for setting in panel.settings)
    x, y = 100 * best if figure == "defender_acc" else 0, 100 * (panel.chance or 0)
    if axes.get_xlim()[0] <= x <= axes.get_xlim()[1] and axes.get_ylim()[0] <= y:  # it must not stretch the axes
        axes.plot(x, y, marker="*", ms=13, color="darkcyan", ls="", label="ideal defense")
    place(axes, strengths)
    _frame(axes, panel.title, label)


def _strengths(settings: list[ReportedSetting], thief: str, figure: str, scale: int, tone: Any) -> list[Label]:
    """A label for each ε on a curve. Neighbours that gave the very same point share one."""

    def position(setting: ReportedSetting) -> tuple[float, float]:
        mean = setting.points[thief].mean
        return round(scale * mean[figure], 4), round(100 * mean["attacker_acc"], 4)

    labels = []
    for (x, y), same in groupby((setting for setting in settings if setting.eps and thief in setting.points), position):
        first, *others = (f"{setting.eps:g}" for setting in same)
        labels.append(Label(f"ε={first}–{others[-1]}" if others else f"ε={first}", x, y, tone))
    return labels


def _budget(colours: Colours, axes: Axes, family: list[Panel]) -> None:
    entries = [
        (panel.budget, setting, thief) for panel in family for setting in panel.settings for thief in setting.points
    ]
    for (name, thief), members in group(entries, lambda entry: (entry[1].name, entry[2])).items():
        points = [setting.points[thief] for _, setting, _ in members]
        style = _style(colours, name if thief == family[0].naive else f"{name}, {thief}")
        _line(axes, [budget for budget, _, _ in members], points, None, **style)
    axes.set_xscale("log")
    budgets = [panel.budget for panel in family]
    axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets], fontsize=8)
    axes.xaxis.set_minor_formatter(NullFormatter())
    _fit(axes, 0)
    _frame(axes, family[0].family, "Queries")


def _learning_panels(panels: Sequence[Panel], details: Details) -> list[Learning]:
    """The copies' curves for each panel, then each distinct set of victims' curves."""
    copies, victims = list[Learning](), list[Learning]()
    for panel in panels:
        entries = [(setting, thief) for setting in panel.settings for thief in panel.thieves if thief in setting.points]
        if len(entries) > _MOST_CURVES:  # keep each setting's first thief, and then each defense's last setting
            entries = [pairs[0] for pairs in group(entries, lambda entry: entry[0].name).values()]
        if len(entries) > _MOST_CURVES:
            entries = [pairs[-1] for pairs in group(entries, lambda entry: entry[0].curve).values()]
        of_copies = {
            setting.name if thief == panel.naive else f"{setting.name}, {thief}": setting.points[thief].jobs
            for setting, thief in entries
        }
        of_victims: dict[str, Sequence[str]] = {}
        for setting, thief in entries:
            label = f"victim of {setting.name}" if setting.retrains else f"victim{setting.victim}"
            of_victims[label] = [*of_victims.get(label, ()), *setting.points[thief].jobs]
        copies += _learning_panel(f"The copy: {panel.title}", "attacker", of_copies, details)
        for found in _learning_panel(f"The victim: {panel.title}", "victim", of_victims, details):
            if not any(found[2] == earlier[2] for earlier in victims):
                victims.append(found)
    return copies + victims


def _learning_panel(title: str, stage: str, jobs: dict[str, Sequence[str]], details: Details) -> list[Learning]:
    """Test accuracy, or the loss where that was not followed. Nothing, if no curve has two points."""
    for figure in ("test_acc", "loss"):
        curves = {label: details.curve(names, stage, figure) for label, names in jobs.items()}
        if any(len(curve) > 1 for curve in curves.values()):
            return [(title, figure, {label: curve for label, curve in curves.items() if curve})]
    return []


def _learning(colours: Colours, axes: Axes, panel: Learning) -> None:
    title, figure, curves = panel
    scale, name = (100, "Test accuracy, %") if figure == "test_acc" else (1, "Training loss")
    for label, curve in curves.items():
        style: dict[str, Any] = _style(colours, label) | {"markevery": max(1, len(curve) // 10)}
        axes.plot(list(curve), [scale * value for value in curve.values()], **style)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _title(axes, title)
    axes.set(xlabel="Epoch", ylabel=name)


def _line(axes: Axes, xs: Sequence[float], points: list[Point], spread: list[float] | None, **style: Any) -> None:
    """The means, with a bar of one standard deviation each way."""
    ys, heights = (
        [100 * stat["attacker_acc"] for stat in stats] for stats in ([p.mean for p in points], [p.std for p in points])
    )
    axes.plot(xs, ys, **style)
    if any(heights):
        axes.errorbar(xs, ys, heights, spread, fmt="none", ecolor=style["color"], elinewidth=0.8)


def _style(colours: Colours, label: str) -> dict[str, Any]:
    """Only the first line is solid, and markers are hollow and differ, so a line shows through any that lies on it."""
    index = colours.setdefault(label, len(colours))
    return {
        "color": colour(index),
        "ls": (index, _DASHES[(index - 1) % len(_DASHES)]) if index else "-",
        "lw": max(1.1, 2.4 - 0.4 * index),
        "marker": _MARKERS[index % len(_MARKERS)],
        "ms": (8, 6, 4.5)[index % 3],
        "mfc": "none",
        "zorder": 2 + index / 1000,
        "label": f" {label}" if label.startswith("_") else label,  # the legend would drop it
    }


def _fit(axes: Axes, least_width: float) -> None:
    """Fit both axes to what is drawn, with room for labels."""
    axes.margins(0.1 if least_width else 0.05, 0.1)
    axes.ticklabel_format(axis="both" if least_width else "y", useOffset=False)
    for data, least, set_limits, limits in (
        (axes.dataLim.intervalx, least_width, axes.set_xlim, axes.get_xlim()),
        (axes.dataLim.intervaly, 100 * _LEAST_SPAN, axes.set_ylim, axes.get_ylim()),
    ):
        if data[1] - data[0] < least:
            limits = (data.mean() - 0.6 * least, data.mean() + 0.6 * least)
        set_limits(limits)


def _frame(axes: Axes, title: str, xlabel: str) -> None:
    _title(axes, title)
    axes.set(xlabel=xlabel, ylabel=_ATTACKER)


def _title(axes: Axes, title: str) -> None:
    axes.set_title(textwrap.fill(title, 70), fontsize=9, y=1)
