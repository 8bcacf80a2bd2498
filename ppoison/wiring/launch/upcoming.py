"""The jobs of a sweep before they start, each resolved as it will resolve itself."""

import copy
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from ppoison.wiring.config import Config, hydra_internals, resolve


@dataclass(frozen=True)
class Upcoming:
    """`composed` is unresolved, and holds Hydra's own keys. It is valid until the next job is asked for."""

    cfg: Config
    composed: DictConfig
    folder: Path


def jobs(master: DictConfig) -> Iterator[Upcoming]:
    """In the order of Hydra's basic sweeper.

    Composing is slow, so jobs that differ only in numbers share one composition.
    """
    loader = GlobalHydra.instance().config_loader()
    parser = OverridesParser.create(loader)
    swept = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    overrides = parser.parse_overrides([*swept, *cast(list[str], OmegaConf.to_container(master.hydra.overrides.task))])
    axes = {each.key_or_group for each in overrides if each.is_sweep_override()}
    plain = {key for key in axes if not loader.get_group_options(key)}
    shared: dict[tuple[str, ...], tuple[DictConfig, DictConfig]] = {}
    for number, arguments in enumerate(hydra_internals.grid(overrides)):
        values = {each: parser.parse_override(each) for each in arguments if each.partition("=")[0] in plain}
        values = {text: each for text, each in values.items() if isinstance(each.value(), int | float)}
        if (key := tuple(values[each].key_or_group if each in values else each for each in arguments)) in shared:
            whole, task = shared[key]
            for override in values.values():
                for config in (whole, task):
                    OmegaConf.update(config, override.key_or_group, override.value())
        else:
            task = copy.deepcopy(whole := loader.load_sweep_config(master, arguments))
            with open_dict(task):
                del task["hydra"]
            if not _reads_its_overrides(OmegaConf.to_container(whole)):
                shared[key] = whole, task
        yield _resolved(whole, task, number)


def _resolved(whole: DictConfig, task: DictConfig, number: int) -> Upcoming:
    hydra = whole.hydra
    hydra.job.id = hydra.job.num = number
    with hydra_internals.as_the_current_job(whole):
        folder = Path(os.path.abspath(Path(str(hydra.sweep.dir), str(hydra.sweep.subdir))))
    hydra.runtime.output_dir = str(folder)
    with hydra_internals.as_the_current_job(whole):
        return Upcoming(resolve(task), whole, folder)


def _reads_its_overrides(node: Any) -> bool:
    """Such as `${hydra.job.override_dirname}`, which only a job's own composition gets right."""
    if isinstance(node, dict | list):
        return any(map(_reads_its_overrides, node.values() if isinstance(node, dict) else node))
    return isinstance(node, str) and "${" in node and "override" in node
