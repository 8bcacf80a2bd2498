"""Lets Hydra remember what it has read from the built-in config files, which no test changes.

A search path with a folder of the user's is left to Hydra. tests/wiring/test_hydra_memory.py compares the two.
"""

import pickle

from harness import ROOT
from hydra._internal import defaults_list
from hydra._internal.config_repository import ConfigRepository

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
    load, name_choices = ConfigRepository.load_config, defaults_list._create_interpolation_map

    def loaded(repo, config_path):
        return _remembered(repo, ("file", config_path), lambda: load(repo, config_path))

    def choices(overrides, defaults, self_added):
        """Only an interpolation in a defaults list reads them."""
        needed = any(default.is_interpolation() for default in defaults)
        return name_choices(overrides, defaults, self_added) if needed else None

    patch.setattr(ConfigRepository, "load_config", loaded)
    patch.setattr(defaults_list, "_create_interpolation_map", choices)
