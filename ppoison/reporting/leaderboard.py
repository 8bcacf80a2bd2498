"""Each defense's best setting under a limit on its cost, judged by its worst case over thieves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import isnan

from ppoison.reporting.points import UNDEFENDED, Panel, ReportedSetting, group

_TOLERANCE = 1e-6  # an answer at exactly ε = 0.5 passes a limit of 0.5, whatever the rounding


@dataclass(frozen=True)
class Entry:
    """If `setting` is None, `absence` says why. `untested` are the thieves not run against it."""

    name: str
    setting: ReportedSetting | None
    untested: tuple[str, ...] = ()
    yardstick: bool = False
    absence: str = "not run"


@dataclass(frozen=True)
class Board:
    panel: Panel
    title: str
    limit: str
    entries: list[Entry]


def boards(panel: Panel, max_accuracy_loss: float, max_l1: float) -> list[Board]:
    """One board for each victim and limit. `max_accuracy_loss` is in points."""
    limits: dict[str, Callable[[ReportedSetting], float]] = {
        f"accuracy loss ≤ {max_accuracy_loss:g} point{'s' * (max_accuracy_loss != 1)}": lambda setting: (
            panel.accuracy_loss(setting) - max_accuracy_loss / 100
        ),
        f"mean L1 ≤ {max_l1:g}": lambda setting: setting.utility["l1_test"] - max_l1,
    }
    return [
        Board(own, panel.title + victim, limit, _ranked(own, excess) + _yardsticks(own))
        for victim, settings in group(panel.settings, lambda setting: setting.victim).items()
        for own in [replace(panel, settings=settings)]
        for limit, excess in limits.items()
    ]


def untested(panel: Panel, setting: ReportedSetting) -> tuple[str, ...]:
    return tuple(thief for thief in panel.thieves if thief not in setting.points)


def _worst_case(setting: ReportedSetting | None) -> float:
    return setting.points[setting.worst].mean["attacker_acc"] if setting else float("inf")


def _ranked(panel: Panel, excess: Callable[[ReportedSetting], float]) -> list[Entry]:
    entries = []
    contenders = (setting for setting in panel.settings if setting.defense != UNDEFENDED and not setting.labels_only)
    for name, settings in group(contenders, lambda setting: setting.curve).items():
        allowed = [setting for setting in settings if excess(setting) <= _TOLERANCE]
        # A setting must not win because its strongest thief was left out.
        complete = [each for each in allowed if not untested(panel, each)]
        best = min(complete or allowed, key=_worst_case, default=None)
        absence = "needs defense=none" if isnan(excess(settings[0])) else "over the limit"
        entries.append(Entry(name, best, untested(panel, best) if best else (), absence=absence))
    return sorted(entries, key=lambda entry: _worst_case(entry.setting))


def _yardsticks(panel: Panel) -> list[Entry]:
    plain = panel.undefended()
    labels = next((setting for setting in panel.settings if setting.labels_only), None)
    if labels is None and plain and not panel.adaptive and (point := plain.points.get(panel.labels_thief or "")):
        # A thief who keeps only the labels of clean answers has just what that defense would give.
        point = replace(point, mean=point.mean | {"l1_test": float("nan"), "l1_queries": float("nan")})
        labels = replace(plain, points={panel.naive or panel.labels_thief or "": point})
    yardsticks = {"labels only": labels, "no defense": plain}
    return [Entry(name, value, untested(panel, value) if value else (), True) for name, value in yardsticks.items()]
