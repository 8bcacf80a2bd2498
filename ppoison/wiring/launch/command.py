"""What a job knows of the command that launched it: its words, and the keys that it sweeps.

Hydra tells a job only its own values, so these go through the environment, which every launcher passes on.
"""

import json
import os
import shlex
from collections.abc import Sequence
from typing import cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

_WORDS, _SWEPT = "PPOISON_COMMAND", "PPOISON_SWEPT"


def start(name: str, arguments: Sequence[str]) -> None:
    """Note the command, in the process that launches its jobs. `name` is its module's, such as "run"."""
    os.environ[_WORDS] = shlex.join(["python", "-m", f"ppoison.{name}", *arguments])
    os.environ.pop(_SWEPT, None)


def start_sweep(master: DictConfig) -> None:
    """Note the keys that a sweep varies, whether its command line or its config file lists their values."""
    sweeper = cast(dict, OmegaConf.to_container(master.hydra.sweeper))
    listed = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    typed = cast(list[str], OmegaConf.to_container(master.hydra.overrides.task))
    overrides = {item.get_key_element(): item for item in OverridesParser.create().parse_overrides(listed + typed)}
    os.environ[_SWEPT] = json.dumps([key for key, override in overrides.items() if override.is_sweep_override()])


def words() -> str | None:
    """The command, as a shell would take it."""
    return os.environ.get(_WORDS)


def swept_values(overrides: Sequence[str]) -> dict[str, str]:
    """This job's value for each key that its sweep varies, from the job's own overrides."""
    swept = json.loads(os.environ.get(_SWEPT, "[]"))
    given = dict(override.partition("=")[::2] for override in overrides)
    return {key.lstrip("+"): given[key] for key in swept if key in given}
