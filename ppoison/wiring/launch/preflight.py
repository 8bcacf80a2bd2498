"""Checks every job of a sweep before the first one starts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from ppoison.errors import UserError
from ppoison.runtime import console
from ppoison.runtime.memory import naming_the_remedy
from ppoison.store.files import write_json
from ppoison.wiring.config import Config, describe, hydra_internals, planning, resolve
from ppoison.wiring.launch import placement


def jobs(master: DictConfig) -> Iterator[Config]:
    """The resolved config of each job of a multirun, as Hydra's basic sweeper will compose it.

    Composing is slow, so jobs that differ only in plain values share one composition.
    """
    loader = GlobalHydra.instance().config_loader()
    parser = OverridesParser.create(loader)
    swept = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    overrides = parser.parse_overrides([*swept, *master.hydra.overrides.task])
    plain = {each.key_or_group for each in overrides if each.is_sweep_override()} - set(master.hydra.runtime.choices)
    composed: dict[tuple[str, ...], DictConfig] = {}
    for arguments in hydra_internals.grid(overrides):
        values = {each: parser.parse_override(each) for each in arguments if each.partition("=")[0] in plain}
        values = {text: each for text, each in values.items() if isinstance(each.value(), int | float)}
        if (key := tuple(values[each].key_or_group if each in values else each for each in arguments)) not in composed:
            composed[key] = loader.load_sweep_config(master, list(arguments))
            with open_dict(composed[key]):
                del composed[key]["hydra"]
        for override in values.values():
            OmegaConf.update(composed[key], override.key_or_group, override.value())
        yield resolve(composed[key], arguments, master.hydra.job.config_name)


def launched_ranks(master: DictConfig) -> int:
    """How many processes the launcher starts for each job."""
    launcher: Any = master.hydra.launcher
    return int(launcher.get("nodes", 1) * launcher.get("tasks_per_node", 1))


def check_sweep(master: DictConfig) -> int | None:
    """Plan each job. That also downloads and indexes the data, once and where there is a network.

    It gives the number of jobs, if that is known.
    """
    console.quieten_libraries()
    ranks = launched_ranks(master)
    basic = master.hydra.sweeper._target_.endswith("BasicSweeper")
    if not basic and "objective" in master and not master.objective:
        raise UserError("This sweeper needs a figure from each job. Name one of result.json's: objective=attacker_acc.")
    if not basic or "analysis" in master:
        # Another sweeper's jobs are not known in advance, and an analysis makes its own plans.
        return sum(1 for _ in jobs(master)) if "analysis" in master and basic else master.hydra.sweeper.get("n_trials")
    names = []
    with console.progress("checking jobs", None, "job") as bar:
        for cfg in jobs(master):
            names.append(describe.run_name(cfg))
            placement.check(cfg, planning.defense_parts(cfg)[1], multirun=True, launched_ranks=ranks)
            if cfg["preflight"]:
                with naming_the_remedy(
                    "reading the data and trying the networks", "Lower dataset.size, or their size."
                ):
                    planning.plan(cfg)
            bar.update()
    folder, layout = Path(master.hydra.sweep.dir), cast(Config, OmegaConf.to_container(master.hydra.sweep))
    if master.report and layout["subdir"] == "${hydra.job.num}":
        for number, name in enumerate(names):  # so that the report misses a job that never starts
            write_json(folder / str(number) / "job.json", {"name": name, "status": "queued"})
    console.say(f"{len(names)} job{'s' * (len(names) > 1)} in {folder}")
    return len(names)
