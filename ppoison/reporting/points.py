"""Averages results over seeds, and over nothing else.

A panel holds what can be compared: one dataset, victim architecture, query source, attack and budget. The
named thieves who hold the same share one, whatever their attacks.
In it, a setting is a defense at one strength, with a point for each thief who was run against it.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from math import isfinite, nan
from pathlib import PurePath
from statistics import fmean, stdev
from typing import TypeVar

from ppoison.reporting import format_1
from ppoison.reporting.results import FIGURES, Result

T = TypeVar("T")
H = TypeVar("H", bound=Hashable)

UNDEFENDED = "none"
_PANEL = ("dataset.", "victim.arch", "victim.checkpoint")
_DEFENSE = ("defense.", "surrogate.", "outliers.")
_VICTIM = ("victim.", "trainer.")
_THIEF = ("attack.", "attacker.")


@dataclass(frozen=True)
class Point:
    """One thief against one setting: the mean and the standard deviation of each figure over seeds.

    `jobs` are those that were averaged. `twins` names, for each other job, the one with its seeds that counts.
    """

    mean: dict[str, float]
    std: dict[str, float]
    seeds: int
    jobs: Sequence[str] = ()
    twins: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ReportedSetting:
    """`defense` is the config group's name. `curve` adds the options that set it apart from its namesakes.

    It is `audited` if a thief who knows the defense was run, and had a way to act on its answers.
    """

    defense: str
    curve: str
    eps: float
    victim: str
    retrains: bool
    audited: bool
    points: dict[str, Point]
    labels_only: bool = False

    @property
    def name(self) -> str:
        """What a legend calls it."""
        name = "undefended" if self.curve == UNDEFENDED else self.curve
        return f"{name} ε={self.eps:g}" if self.eps else name

    @property
    def worst(self) -> str:
        """The thief with the best copy, after averaging over seeds."""
        return max(self.points, key=lambda thief: self.points[thief].mean["attacker_acc"])

    @property
    def utility(self) -> dict[str, float]:
        """The defender's figures, from the point with the most seeds."""
        return max(self.points.values(), key=lambda point: point.seeds).mean


@dataclass(frozen=True)
class Panel:
    """`naive` is the thief with no countermeasure and `labels_thief` the one who keeps the top label, if they were run.

    `adaptive` queries depend on the answers.
    """

    family: str
    budget: int
    chance: float | None
    thieves: list[str]
    naive: str | None
    adaptive: bool
    settings: list[ReportedSetting]
    labels_thief: str | None = None

    @property
    def title(self) -> str:
        return f"{self.family}, {self.budget:,} queries"

    def undefended(self, like: ReportedSetting | None = None) -> ReportedSetting | None:
        """The setting with no defense, for the same victim as `like`."""
        plain = (setting for setting in self.settings if setting.defense == UNDEFENDED)
        return next((each for each in plain if like is None or each.victim == like.victim), None)

    def accuracy_loss(self, setting: ReportedSetting) -> float:
        """A defense that retrains the victim is measured against a plain one. NaN if the panel has none."""
        plain = [setting for setting in self.settings if not setting.retrains] if setting.retrains else [setting]
        plain = [each for each in plain if each.victim == setting.victim] or plain
        return max((each.utility["victim_acc"] for each in plain), default=nan) - setting.utility["defender_acc"]

    @property
    def unaudited(self) -> list[str]:
        """The defenses that met no thief who knows them. Labels alone leave such a thief nothing to undo."""
        audited = {setting.defense for setting in self.settings if setting.audited or setting.labels_only}
        return sorted({setting.defense for setting in self.settings} - audited - {UNDEFENDED})


def group(items: Iterable[T], key: Callable[[T], H]) -> dict[H, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def panels(results: Sequence[Result]) -> list[Panel]:
    results = [result if "defense_off" in result else format_1.upgrade(result) for result in results]
    results = [_merge_undefended(_name_files(result)) for result in results]
    data, source = _labeller(results, "dataset", _PANEL), _labeller(results, "queries", ("queries.",))

    def family(result: Result) -> str:
        who = f"thieves with {result['thief_holds']}" if result.get("thief") else result["attack"]
        return f"{result['dataset']}{data(result)}, {who} on {result['queries']}{source(result)}"

    families = group(results, family)
    return [panel for name, members in sorted(families.items()) for panel in _panels(name, members)]


def _panels(family: str, results: list[Result]) -> Iterable[Panel]:
    options, victim = (
        _labeller(results, "defense", _DEFENSE),
        _labeller(results, "dataset", _VICTIM, typical=True),
    )
    means = _labeller(results, "attack", _THIEF, typical=True)
    recovery = _labeller(results, "recovery", ("recovery.",))
    variant = _labeller([result for result in results if result.get("thief")], "thief", (*_THIEF, "recovery."))

    def thief(result: Result) -> str:
        if result.get("thief"):
            return f"{result['thief']}{variant(result)}"
        return f"{'naive' if result['thief_keeps'] == 'all' else result['recovery']}{recovery(result)}{means(result)}"

    for budget, members in sorted(group(results, lambda result: int(result["budget"])).items()):
        settings = [
            ReportedSetting(
                defense,
                curve,
                eps,
                victim(same[0]),
                same[0]["defense_retrains"],
                any(each["thief_informed"] for each in same),
                {name: _average(runs) for name, runs in group(same, thief).items()},
                same[0]["defense_labels_only"],
            )
            for (defense, curve, eps), same in group(
                members, lambda r: (r["defense"], f"{r['defense']}{options(r)}{victim(r)}", float(r["eps"]))
            ).items()
        ]
        settings.sort(key=lambda each: (each.defense != UNDEFENDED, each.curve, each.eps))
        ranked = sorted(members, key=lambda r: (r["thief_keeps"] != "all", r["thief_subversions"], thief(r)))
        naive, labels = (next((thief(r) for r in ranked if r["thief_keeps"] == k), None) for k in ("all", "label"))
        thieves = list(dict.fromkeys(map(thief, ranked)))
        classes = members[0].get("classes")
        chance = 1 / classes if isinstance(classes, int) and classes > 0 else None
        adaptive = any(member["thief_adaptive"] for member in members)
        yield Panel(family, budget, chance, thieves, naive, adaptive, settings, labels)


def _name_files(result: Result) -> Result:
    """A user's data goes by its file's name, which says more than "npz" or "folder"."""
    unnamed = (group for group in ("dataset", "queries") if result[group] in ("npz", "folder", "huggingface"))
    return result | {group: PurePath(str(result.get(f"{group}.path", ""))).name or result[group] for group in unnamed}


def _merge_undefended(result: Result) -> Result:
    """Every defense at zero strength is the same experiment."""
    if not result["defense_off"]:
        return result
    plain = {key: value for key, value in result.items() if not key.startswith(_DEFENSE)}
    return plain | {"defense": UNDEFENDED, "eps": 0.0}


def _labeller(
    results: Sequence[Result], name: str, prefixes: tuple[str, ...], *, typical: bool = False
) -> Callable[[Result], str]:
    """Labels a result with the keys that vary among those of its `name`; with `typical`, only where it is unusual."""
    varying: dict[str, dict[str, str | None]] = {}
    for value, members in group(results, lambda result: result[name]).items():
        keys = {key for member in members for key in member if key.startswith(prefixes)} - {"victim.seed"}
        fewest = min(member["thief_subversions"] for member in members)
        ordinary = [member for member in members if member["thief_subversions"] == fewest]
        varying[value] = {
            key: Counter(_text(each.get(key)) for each in ordinary).most_common(1)[0][0] if typical else None
            for key in sorted(keys)
            if len({_text(member.get(key)) for member in members}) > 1
        }

    def label(result: Result) -> str:
        values = {key: _text(result.get(key)) for key in varying[result[name]]}
        words = [f"{key}={value}" for key, value in values.items() if value != varying[result[name]][key]]
        return f" ({', '.join(words)})" if words else ""

    return label


def _text(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _average(results: list[Result]) -> Point:
    """Of twins with the same seeds, the last counts."""
    by_seeds = group(results, lambda result: (result["seed"], _text(result.get("victim.seed")))).values()
    runs = [same[-1] for same in by_seeds]
    values = {figure: [run[figure] for run in runs] for figure in FIGURES}
    losses = [run.get("honest_loss") for run in runs]  # format 1 has none
    if all(isinstance(loss, int | float) and isfinite(loss) for loss in losses):
        values["honest_loss"] = losses
    std = {figure: stdev(value) if len(runs) > 1 else 0.0 for figure, value in values.items()}
    jobs = [run["job"] for run in runs if "job" in run]
    twins = {twin["job"]: same[-1]["job"] for same in by_seeds for twin in same[:-1] if "job" in twin}
    return Point({figure: fmean(value) for figure, value in values.items()}, std, len(runs), jobs, twins)


Setting = ReportedSetting  # its name in earlier releases
