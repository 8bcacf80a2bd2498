"""Starts Hydra, and ends a command with a short message where the input is at fault."""

import gc
import os
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.errors import HydraException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ppoison.errors import UserError, exit_on_user_error, require
from ppoison.wiring import CONF, LAUNCH
from ppoison.wiring.config import yaml_files
from ppoison.wiring.launch.progress import Progress

_PLUGINS = {
    "submitit": ("hydra_submitit_launcher", "slurm"),
    "joblib": ("hydra_joblib_launcher", "local"),
    "optuna": ("hydra_optuna_sweeper", "optuna"),
}


def main(task: Callable[[DictConfig], Any], config_name: str = "config") -> None:
    """Run `task` under Hydra, then report on a sweep's results, whether or not all its jobs finished."""
    if "LOCAL_RANK" not in os.environ or LAUNCH not in os.environ:  # else a rank that DDP started
        os.environ[LAUNCH] = _launch_name()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and does not print
    Checks.sweep = Checks.progress = None
    with exit_on_user_error(), _hydra_errors():
        try:
            hydra.main(str(CONF), config_name, version_base="1.3")(task)()
        except Exception as error:
            with suppress(UserError):
                _report()
            if type(error).__module__.startswith("submitit"):
                raise UserError(
                    f"SLURM refused or ended a job; any others go on. Once they end, run the sweep again.\n{error}"
                ) from error
            raise
        _report()


def run_job(cfg: DictConfig) -> Any:
    """One experiment. It gives the figure that `objective` names, for a sweeper that searches."""
    # Launchers pickle this function, and --help should not wait for Lightning.
    import_stack()
    from ppoison.wiring.jobs import job

    return job.objective(cfg.get("objective"), job.run(cfg))


@cache
def import_stack() -> None:
    """Import torch and Lightning. Kept out of the collector's sight, their objects cost a quarter less time."""
    gc.disable()
    try:
        import_module("ppoison.wiring.jobs.job")
        gc.freeze()
    finally:
        gc.enable()


class Checks(Callback):
    """Runs in the launching process. It exits by itself, since Hydra swallows a callback's errors."""

    sweep: ClassVar[DictConfig | None] = None
    progress: ClassVar[Progress | None] = None

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with exit_on_user_error():
            _check_names(config)
            if config.hydra.runtime.choices["hydra/launcher"] != "basic" and "audit" not in config:
                raise UserError("A launcher starts only the jobs of a multirun. Add -m, even for a single job.")

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        import_stack()
        from ppoison.wiring.launch import preflight

        try:
            with exit_on_user_error(), _hydra_errors():
                _check_names(config)
                total = preflight.check_sweep(config)
        except Exception:
            traceback.print_exc()
            raise SystemExit(1) from None
        Checks.sweep = config
        Checks.progress = Progress(Path(config.hydra.sweep.dir).absolute(), total) if total else None

    def on_job_end(self, config: DictConfig, job_return: Any, **kwargs: Any) -> None:
        if Checks.progress:
            Checks.progress.update()


def _launch_name() -> str:
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # the ranks must agree without meeting
        return f"slurm-{os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    return f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid.uuid4().hex[:4]}"


def _check_names(config: DictConfig) -> None:
    for source in config.hydra.runtime.config_sources:
        for path in Path(source.path).glob("*/*.yaml") if source.provider == "command-line" else ():
            if (twin := CONF / path.parent.name / path.name).exists() and not twin.samefile(path):
                raise UserError(f"{path} has the name of a built-in config, so Hydra would ignore it. Rename it.")


def _report() -> None:
    if Checks.progress:
        Checks.progress.close()
    if Checks.sweep is not None and Checks.sweep.report and not Checks.sweep.until:
        from ppoison.reporting import report

        report([Path(Checks.sweep.hydra.sweep.dir)])


@contextmanager
def _hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path:")[0].strip()
        for word, (module, extra) in _PLUGINS.items():
            if word in message:
                require(f"hydra_plugins.{module}", extra, f"Hydra's {word} plugin")
        if isinstance(error.__cause__, OmegaConfBaseException):
            message += "\nCheck the spelling: --cfg job lists the keys."
        if isinstance(error, OverrideParseException):
            message += """\nA value with =, ~, brackets, spaces or accents needs two pairs of quotes: "key='value'"."""
        raise UserError(message) from error


def _workers() -> int:
    from ppoison.runtime.devices import default_workers

    return default_workers()


yaml_files.install()
OmegaConf.register_new_resolver("ppoison.workers", _workers, replace=True)
