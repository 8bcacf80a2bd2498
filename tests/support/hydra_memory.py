"""Lets Hydra remember what it has read and merged from the built-in config files, which no test changes.

Without this, composing is half of a small command. A search path with a folder of the user's is left to Hydra, and so
are a command's values and errors. tests/wiring/test_hydra_memory.py compares the two.
"""

import pickle
from dataclasses import replace

from harness import ROOT
from hydra._internal import config_loader_impl, defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore

_BUILT_IN = {f"file://{ROOT / 'conf'}", "pkg://hydra.conf", "structured://"}
_kept = {}


def _remembered(repo, key, make):
    """It is kept pickled, which is the quickest way to give each caller a copy."""
    sources = tuple((source.provider, source.full_path()) for source in repo.get_sources())
    if not {path for _, path in sources} <= _BUILT_IN:
        return make()
    if (sources, key) not in _kept:
        _kept[sources, key] = pickle.dumps(make())
    return pickle.loads(_kept[sources, key])


def install(patch):
    load, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list
    list_defaults, name_choices = config_loader_impl.create_defaults_list, defaults_list._create_interpolation_map

    def loaded(repo, config_path):
        return _remembered(repo, ("file", config_path), lambda: load(repo, config_path))

    def listed(repo, config_name, overrides_list, prepend_hydra, skip_missing):
        values = defaults_list.Overrides(repo, overrides_list).config_overrides
        groups = [word for word in overrides_list if word not in values and not word.is_sweep_override()]
        key = ("defaults", config_name, prepend_hydra, skip_missing, *(word.input_line for word in groups))
        found = _remembered(repo, key, lambda: list_defaults(repo, config_name, groups, prepend_hydra, skip_missing))
        return replace(found, config_overrides=values)

    def merged(loader, defaults, repo):
        key = ("merged", *((default.config_path, default.package, default.primary) for default in defaults))
        return _remembered(repo, key, lambda: merge(loader, defaults, repo))

    def choices(overrides, defaults, self_added):
        """Only an interpolation in a defaults list reads them."""
        needed = any(default.is_interpolation() for default in defaults)
        return name_choices(overrides, defaults, self_added) if needed else None

    patch.setattr(ConfigRepository, "load_config", loaded)
    patch.setattr(config_loader_impl, "create_defaults_list", listed)
    patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merged)
    patch.setattr(defaults_list, "_create_interpolation_map", choices)
    patch.setattr(ConfigStore, "__deepcopy__", lambda store, memo: store, raising=False)
