"""Lets configs that differ only in values share the slow part of their composition: reading and merging the files.

Hydra still applies each config's own overrides, to a copy of the merged files.
"""

import os
import pickle
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ppoison.wiring import CONF, LAUNCH
from ppoison.wiring.config import hydra_internals

_MOST = 256


@dataclass
class _Shared:
    defaults_list: Any
    merged: bytes | None = None


_shared: dict[object, _Shared] = {}


def install() -> None:
    hydra_internals.compose_with(_defaults_list, _merged)


def _defaults_list(repo: Any, config_name: str | None, overrides_list: list[Any], **options: bool) -> Any:
    overrides = [override for override in overrides_list if not override.is_sweep_override()]
    choices = [override for override in overrides if _is_a_choice(repo, override)]
    if not (state := _state_of_the_files(repo)):
        return hydra_internals.defaults_list(repo, config_name, overrides_list, **options)
    key = state, config_name, tuple(choice.input_line for choice in choices), tuple(options.items())
    if key not in _shared:
        if len(_shared) >= _MOST:
            del _shared[next(iter(_shared))]
        _shared[key] = _Shared(hydra_internals.defaults_list(repo, config_name, choices, **options))
    values = [override for override in overrides if not any(override is choice for choice in choices)]
    return replace(_shared[key].defaults_list, config_overrides=values)


def _merged(loader: Any, defaults: list[Any], repo: Any) -> DictConfig:
    shared = next((entry for entry in _shared.values() if entry.defaults_list.defaults is defaults), None)
    if shared is None:
        return hydra_internals.merged(loader, defaults, repo)
    if shared.merged is not None:
        kept: DictConfig = pickle.loads(shared.merged)
        return kept
    config: DictConfig = hydra_internals.merged(loader, defaults, repo)
    with suppress(pickle.PicklingError):  # a launcher's worker may hold a plugin's class that Hydra has imported anew
        shared.merged = pickle.dumps(config)
    return config


def _is_a_choice(repo: Any, override: Any) -> bool:
    """Whether it picks an option of a group, as Hydra decides that."""
    return bool(repo.group_exists(override.key_or_group)) and not isinstance(override.value(), dict)


def _state_of_the_files(repo: Any) -> object:
    """It changes whenever a config file may have. A user's files, or their environment, hold for one launch."""
    sources = tuple((source.provider, source.full_path()) for source in repo.get_sources())
    folders = [source.path for source in repo.get_sources() if source.provider not in ("hydra", "schema")]
    if [Path(folder) for folder in folders] == [CONF]:
        return sources, tuple((path, path.stat().st_mtime_ns) for path in CONF.glob("**/*.yaml"))
    return (sources, os.environ[LAUNCH]) if LAUNCH in os.environ else None
