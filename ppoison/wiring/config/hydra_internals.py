"""All that ppoison takes from Hydra's private modules, so that a new Hydra can break one file only."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra._internal import config_loader_impl
from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.defaults_list import create_defaults_list
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

# The two slow steps of a composition: choosing the files, and merging them.
defaults_list = create_defaults_list
merged = config_loader_impl.ConfigLoaderImpl._compose_config_from_defaults_list


def compose_with(choose: Callable[..., Any], merge: Callable[..., DictConfig]) -> None:
    """Put other functions in the place of `defaults_list` and `merged`."""
    hydra: Any = config_loader_impl
    hydra.create_defaults_list, hydra.ConfigLoaderImpl._compose_config_from_defaults_list = choose, merge
    # Each composition copies its sources, and with them this singleton, whose nodes are copied anyway as they load.
    store: Any = ConfigStore
    store.__deepcopy__ = lambda self, memo: self


@contextmanager
def without_the_sweepers_check() -> Iterator[None]:
    """The basic sweeper composes every job before the first one starts, as the preflight has just done."""
    sweeper: Any = Sweeper  # Hydra may import its plugins anew, so the subclass is known by its name
    check = sweeper.validate_batch_is_legal
    sweeper.validate_batch_is_legal = lambda self, batch: type(self).__name__ == "BasicSweeper" or check(self, batch)
    try:
        yield
    finally:
        sweeper.validate_batch_is_legal = check


def read_files_with(source: type[FileConfigSource]) -> None:
    SourcesRegistry.instance().types["file"] = source


def grid(overrides: Sequence[Override]) -> list[list[str]]:
    """The overrides of each job, in the basic sweeper's order."""
    return BasicSweeper.split_arguments(list(overrides), None)[0]


@contextmanager
def as_the_current_job(config: DictConfig) -> Iterator[None]:
    """Within the block, `${hydra:...}` and `${oc.env:...}` give what they will give in this job."""
    current = HydraConfig.instance()
    before = current.cfg
    current.set_config(config)
    try:
        with env_override(config.hydra.job.env_set):
            yield
    finally:
        current.cfg = before
        OmegaConf.set_readonly(config.hydra, False)


def launcher(master: DictConfig, task: Callable[[DictConfig], Any]) -> Launcher:
    """The launcher that `master` names, with no sweeper and no callbacks."""
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
    return Plugins.instance().instantiate_launcher(context, task, master)
