"""Who takes part in an audit: the config's defenses and thieves, less those that the victim or the data rule out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from ppoison.api import HOLDS
from ppoison.auditing.families import SAMPLE
from ppoison.auditing.findings import LABELS_ONLY, PROBE, SCRATCH, UNDEFENDED, Options, Setting, Thief, Trial
from ppoison.errors import RuledOut, UserError, flag, number, one_of, some, whole
from ppoison.experiment.facts import of_defense
from ppoison.experiment.plan import Plan
from ppoison.runtime.console import say
from ppoison.wiring.config import Config, part, planning, resolve, section
from ppoison.wiring.jobs.audit_launch import quoted
from ppoison.wiring.launch import placement, preflight

_CHOSEN = ("attack", "recovery", "until", "objective")  # by the audit, for each job
_PRICED_WITH = "naive"
_EMBEDDED = "ppoison.data.MNISTSample"  # its audit downloads nothing
_LARGE = 64 * 64  # pixels, above which a helper network's work outweighs all else


@dataclass
class Field:
    """`shared` are the overrides that every job gets. `own` are those of a defense's keys, by key.

    Attributes:
        loners: The yardsticks that do without the API.
        dear: The defenses whose every price takes a network through large images.
        named: Whether the user chose the thieves, so that all of them run.
        understates: Whether thieves with a public backbone are missing where they may well be the best.
    """

    options: Options
    seed: int
    shared: list[str]
    own: dict[str, str]
    settings: list[Setting] = field(default_factory=list)
    thieves: list[Thief] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    loners: list[Thief] = field(default_factory=list)
    dear: list[str] = field(default_factory=list)
    backbones: list[str] = field(default_factory=list)
    named: bool = False
    understates: bool = False
    test_size: int = 0
    _tuned: dict[str, list[str]] = field(default_factory=dict)

    def overrides(self, setting: Setting, thief: str, *more: str) -> list[str]:
        tuned = self._tuned.get(setting.defense, [])
        thief, _, family = thief.partition("+")
        own = [f"defense={setting.defense}", *tuned, f"defense.eps={setting.eps}", f"thief={thief}", *more]
        own += [f"attacker.method={family}"] if family else []
        keys = {each.partition("=")[0] for each in own}
        return [each for each in self.shared if each.partition("=")[0] not in keys] + own

    def pricing(self, setting: Setting) -> list[str]:
        return self.overrides(setting, _PRICED_WITH, "until=price")

    def stealing(self, trial: Trial) -> list[str]:
        keys = {
            "attack.accounts": trial.accounts,
            "attack.budget": trial.budget,
            "recovery": "argmax" if trial.labels else None,
            "attacker.epochs": 1 if trial.brief and trial.thief.family != PROBE else None,
            "dataset.test_limit": SAMPLE if trial.brief and self.test_size > 2 * SAMPLE else None,
        }
        more = (f"{key}={value}" for key, value in keys.items() if value)
        return self.overrides(trial.setting, trial.thief.name, f"seed={self.seed + trial.repeat}", *more)

    def skip(self, name: str, reason: object) -> None:
        self.skipped.append(f"{name} is skipped: {reason}")
        say(self.skipped[-1])

    def add_defense(self, name: str, ranks: int, *, asked: bool = True) -> None:
        """One that was not `asked` for by name is left out where it would take most of the audit's time."""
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
            placement.check(cfg, (plan := planning.plan(cfg)).victim_training, multirun=True, launched_ranks=ranks)
        except RuledOut as error:
            return self.skip(name, error)
        facts, helped, (_, height, width) = of_defense(plan), plan.defense.takes("surrogate"), plan.pool.shape
        if height * width > _LARGE and not self.options.exhaustive:
            trains = facts["defense_retrains"] or (helped and plan.surrogate_init not in ("rand", "victim"))
            if not (asked or facts.get("defense_marks")) and (trains or (helped and facts["defense_keeps_top"])):
                why = "it trains a network" if trains else "it cannot beat labels only, and runs a second network"
                return self.skip(name, f"{why}, which is slow on large images. Name it in audit.defenses to try it.")
            self.dear += [name] if helped else []
        if facts.get("defense_marks") and node["eps"] and not (self.options.exhaustive or "defense.strengths" in given):
            settings = [Setting(name, float(node["eps"]))]  # a mark need only prove a copy, as its default is set to
        self.settings += settings

    def add_thief(self, name: str, pool_holds: str) -> None:
        cfg = compose(self.overrides(UNDEFENDED, name))
        node, family = planning.thief_node(cfg), cfg["attacker"].get("method", SCRATCH)
        if node["holds"] not in self.options.holds:
            return None
        if family != SCRATCH and not self.backbones:
            if self.named:
                raise UserError(f"The thief {name} starts from a public backbone. Name one in audit.backbones.")
            return None
        if node["holds"] == "foreign" and pool_holds != "foreign":
            return self.skip(name, "the queries are of the victim's own kind. Choose foreign ones with queries=.")
        try:
            planning.plan(cfg)
        except RuledOut as error:
            # Those that run in any family are extras, such as the one who prints digits.
            return None if node.get("any_family") and not self.named else self.skip(name, error)
        except UserError as error:
            if family == SCRATCH:
                raise
            raise UserError(f"{error}\nWith audit.backbones=[] the audit runs, but understates the risk.") from error
        habits = {key: flag(f"thief.{key}", node.get(key, False)) for key in ("opens", "skip_if_alarmed")}
        thief = Thief(name, node["holds"], node.get("order", Thief.order), node.get("needs"), family, **habits)
        (self.loners if node.get("alone") else self.thieves).append(thief)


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
    if options.budgets and "attack.budget" not in given:
        found.shared.append(f"attack.budget={max(options.budgets)}")
    _choose_backbones(found, cfg, given)

    plan = planning.plan(compose(found.pricing(UNDEFENDED)))
    budget, found.test_size = plan.attack.options["budget"], len(plan.data.test.labels)
    if options.budgets and max(options.budgets) > budget:
        raise UserError(f"audit.budgets goes up to {max(options.budgets)}, above attack.budget. Drop attack.budget.")
    if not (options.budgets or "attack.budget" in given):
        found.shared.append(f"attack.budget={budget}")  # or a thief who draws its own images would get more queries
    if "defense" in given:
        defenses.append(given["defense"].partition("=")[2])
    usual = [name for name in known if _declared("defense", name).get("audited", True)]
    usual = usual if cfg["audit"]["defenses"] is None and not defenses else []
    for name in dict.fromkeys([UNDEFENDED.defense, LABELS_ONLY.defense, *defenses, *usual]):
        found.add_defense(name, preflight.launched_ranks(master), asked=name not in usual)
    _add_thieves(found, cfg, given, plan.holds)
    return found, plan


def _choose_backbones(found: Field, cfg: Config, given: dict[str, str]) -> None:
    own = cfg["audit"]["backbones"]
    if own is None and cfg["dataset"]["_target_"] == _EMBEDDED and "attacker.backbones" not in given:
        return
    found.backbones = [str(each) for each in _listed(cfg["attacker"].get("backbones") if own is None else own)]
    found.understates = True  # until a thief who uses them has joined
    if own:
        found.shared = [each for each in found.shared if each != given.get("attacker.backbones")]
        found.shared.append(f"attacker.backbones=[{','.join(map(quoted, found.backbones))}]")


def _add_thieves(found: Field, cfg: Config, given: dict[str, str], pool_holds: str) -> None:
    known = GlobalHydra.instance().config_loader().get_group_options("thief")
    declared = {name: _declared("thief", name) for name in known}
    with section("audit", cfg["audit"]):
        named = [one_of("thieves", name, known) for name in _listed(cfg["audit"]["thieves"])]
    named += [given["thief"].partition("=")[2]] if "thief" in given else []
    found.named = bool(named) or cfg["audit"]["thieves"] is not None
    usual = [name for name, node in declared.items() if node.get("audited", True) and not node.get("alone")]
    if found.backbones:
        usual += [f"{name}+{PROBE}" for name in usual if declared[name].get("any_family")]
    for name in dict.fromkeys(named) if found.named else usual:
        found.add_thief(name, pool_holds)
    if len(found.thieves) == 1 and found.named:
        found.thieves = [replace(found.thieves[0], needs=None)]
    if not any(thief.needs is None for thief in found.thieves):
        raise UserError(
            "No thief is left to run against labels only. Widen audit.holds or audit.thieves, or see above why some "
            "were skipped."
        )
    if found.named:
        found.skipped.append(f"Only these thieves were run, so others may do better: {some(named, 20)}.")
    kinds = {(each.holds, each.family) for each in found.thieves}
    lenient = replace(found, named=False)  # it shares the lists
    for name, node in declared.items():
        for family in sorted(family for holds, family in kinds if node.get("alone") and holds == node.get("holds")):
            if name not in named and (family == SCRATCH or node.get("any_family")):
                lenient.add_thief(name if family == SCRATCH else f"{name}+{family}", pool_holds)
    found.understates &= all(each.family == SCRATCH for each in found.thieves)


def compose(overrides: Sequence[str]) -> Config:
    config = GlobalHydra.instance().config_loader().load_configuration("config", list(overrides), RunMode.RUN)
    with open_dict(config):
        del config["hydra"]
    return resolve(config, overrides)


def _declared(group: str, name: str) -> Any:
    """What an option's own file says of it. Composing a whole config would take far longer."""
    node: Any = GlobalHydra.instance().config_loader().repository.load_config(f"{group}/{name}").config  # type: ignore[attr-defined]
    return node.get(group, node)


def _options(node: Config) -> Options:
    return Options(
        holds=[one_of("holds", level, HOLDS) for level in _listed(node["holds"])],
        max_accuracy_loss=number("max_accuracy_loss", node["max_accuracy_loss"], high=100),
        max_l1=2.0 if node["max_l1"] is None else number("max_l1", node["max_l1"]),
        seeds=whole("seeds", node["seeds"]),
        accounts=[whole("accounts", count, low=2) for count in _listed(node["accounts"])],
        exhaustive=flag("exhaustive", node["exhaustive"]),
        budgets=None if node["budgets"] is None else [whole("budgets", count) for count in _listed(node["budgets"])],
        target=number("target", node["target"], high=1, above=True),
        query_cost=None if node["query_cost"] is None else number("query_cost", node["query_cost"]),
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
