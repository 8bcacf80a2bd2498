"""Who takes part in an audit: the config's defenses and thieves, less those that the victim or the data rule out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from ppoison.api import HOLDS
from ppoison.auditing.findings import LABELS_ONLY, UNDEFENDED, Options, Setting, Thief, Trial
from ppoison.errors import RuledOut, UserError, flag, number, one_of, whole
from ppoison.experiment.plan import Plan
from ppoison.runtime.console import say
from ppoison.wiring.config import Config, part, planning, resolve, section
from ppoison.wiring.launch import placement, preflight

_CHOSEN = ("attack", "recovery", "until", "objective")  # by the audit, for each job
_PRICED_WITH = "naive"


@dataclass
class Field:
    """`shared` are the overrides that every job gets. `own` are those of a defense's keys, by key."""

    options: Options
    seed: int
    shared: list[str]
    own: dict[str, str]
    settings: list[Setting] = field(default_factory=list)
    thieves: list[Thief] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    _tuned: dict[str, list[str]] = field(default_factory=dict)

    def overrides(self, setting: Setting, thief: str, *more: str) -> list[str]:
        tuned = self._tuned.get(setting.defense, [])
        own = [f"defense={setting.defense}", *tuned, f"defense.eps={setting.eps}", f"thief={thief}", *more]
        keys = {each.partition("=")[0] for each in own}
        return [each for each in self.shared if each.partition("=")[0] not in keys] + own

    def pricing(self, setting: Setting) -> list[str]:
        return self.overrides(setting, _PRICED_WITH, "until=price")

    def stealing(self, trial: Trial) -> list[str]:
        accounts = [f"attack.accounts={trial.accounts}"] * bool(trial.accounts)
        return self.overrides(trial.setting, trial.thief.name, f"seed={self.seed + trial.repeat}", *accounts)

    def skip(self, name: str, reason: object) -> None:
        self.skipped.append(f"{name} is skipped: {reason}")
        say(self.skipped[-1])

    def add_defense(self, name: str, ranks: int) -> None:
        node = compose([*self.shared, f"defense={name}"])["defense"]
        given = {key: line for key, line in self.own.items() if key.split(".")[1] in node or line.startswith("+")}
        if name not in (UNDEFENDED.defense, LABELS_ONLY.defense) and given:
            self._tuned[name] = [line for key, line in given.items() if key != "defense.eps"]
            node = compose([*self.shared, f"defense={name}", *given.values()])["defense"]
        strengths = [node["eps"]] if "defense.eps" in given or "strengths" not in node else node["strengths"]
        has_strength = part(node, planning.DEFENSE_HINTS).takes("eps")
        strengths = [number(f"{name}'s strength", each) for each in strengths if each] if has_strength else [0.0]
        if not strengths:
            return self.skip(name, "it has no strength above zero.")
        settings = [Setting(name, eps) for eps in sorted(set(strengths))]
        try:
            cfg = compose(self.pricing(settings[-1]))
            placement.check(cfg, planning.plan(cfg).victim_training, multirun=True, launched_ranks=ranks)
        except RuledOut as error:
            return self.skip(name, error)
        self.settings += settings

    def add_thief(self, name: str, pool_holds: str) -> None:
        cfg = compose(self.overrides(UNDEFENDED, name))
        node = planning.thief_node(cfg)
        if node["holds"] == "foreign" and pool_holds != "foreign" and "foreign" in self.options.holds:
            return self.skip(name, "the queries are of the victim's own kind. Choose foreign ones with queries=.")
        if node["holds"] in self.options.holds:
            try:
                planning.plan(cfg)
            except RuledOut as error:
                return self.skip(name, error)
            self.thieves.append(Thief(name, node["holds"], node.get("order", Thief.order), node.get("needs")))


def survey(cfg: Config, overrides: Sequence[str], master: DictConfig) -> tuple[Field, Plan]:
    """Check every defense and thief against the user's victim and data. The plan is that of an undefended job."""
    loader, parser = GlobalHydra.instance().config_loader(), OverridesParser.create()
    given = {parser.parse_override(line).get_key_element().lstrip("+~"): line for line in overrides}
    if taken := [key for key in given if key in _CHOSEN]:
        raise UserError(f"The audit sets {taken[0]} itself. Drop it; audit.holds and thief= narrow the thieves.")
    shared = [line for key, line in given.items() if key.partition(".")[0] not in ("audit", "defense")]
    own = {key: line for key, line in given.items() if key.startswith("defense.")}
    with section("audit", cfg["audit"]):
        options, wanted = _options(cfg["audit"]), _listed(cfg["audit"]["defenses"])
        known = loader.get_group_options("defense")
        defenses = [one_of("defenses", name, known) for name in wanted]
    found = Field(options, whole("seed", cfg["seed"], low=0), shared, own)

    plan = planning.plan(compose(found.pricing(UNDEFENDED)))
    if "attack.budget" not in given:  # or a thief who draws its own images would get more queries than the others
        found.shared.append(f"attack.budget={plan.attack.options['budget']}")
    if "defense" in given:
        defenses.append(given["defense"].partition("=")[2])
    elif cfg["audit"]["defenses"] is None:
        defenses = [name for name in known if _is_audited(name)]
    for name in dict.fromkeys([UNDEFENDED.defense, LABELS_ONLY.defense, *defenses]):
        found.add_defense(name, preflight.launched_ranks(master))
    for name in [given["thief"].partition("=")[2]] if "thief" in given else loader.get_group_options("thief"):
        found.add_thief(name, plan.holds)
    if not any(thief.needs is None for thief in found.thieves) and not (found.thieves and "thief" in given):
        raise UserError("No thief is left to run. Widen audit.holds, or see above why they were skipped.")
    if "thief" in given:
        found.thieves = [Thief(each.name, each.holds) for each in found.thieves]
        found.skipped.append(f"Only the thief {found.thieves[0].name} was run, so these are no worst cases.")
    return found, plan


def compose(overrides: Sequence[str]) -> Config:
    config = GlobalHydra.instance().config_loader().load_configuration("config", list(overrides), RunMode.RUN)
    with open_dict(config):
        del config["hydra"]
    return resolve(config)


def _is_audited(defense: str) -> bool:
    node: Any = GlobalHydra.instance().config_loader().repository.load_config(f"defense/{defense}").config  # type: ignore[attr-defined]
    return bool(node.get("defense", node).get("audited", True))


def _options(node: Config) -> Options:
    return Options(
        holds=[one_of("holds", level, HOLDS) for level in _listed(node["holds"])],
        max_accuracy_loss=number("max_accuracy_loss", node["max_accuracy_loss"], high=100),
        max_l1=2.0 if node["max_l1"] is None else number("max_l1", node["max_l1"]),
        seeds=whole("seeds", node["seeds"]),
        accounts=[whole("accounts", count, low=2) for count in _listed(node["accounts"])],
        exhaustive=flag("exhaustive", node["exhaustive"]),
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
