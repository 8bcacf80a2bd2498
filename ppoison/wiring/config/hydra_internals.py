"""All that ppoison takes from Hydra's private modules, so that a new Hydra can break one file only."""

from collections.abc import Callable, Sequence
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig


def read_files_with(source: type[FileConfigSource]) -> None:
    SourcesRegistry.instance().types["file"] = source


def grid(overrides: Sequence[Override]) -> list[list[str]]:
    """The overrides of each job, in the basic sweeper's order."""
    return BasicSweeper.split_arguments(list(overrides), None)[0]


def launcher(master: DictConfig, task: Callable[[DictConfig], Any]) -> Launcher:
    """The launcher that `master` names, with no sweeper and no callbacks."""
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
    return Plugins.instance().instantiate_launcher(context, task, master)
