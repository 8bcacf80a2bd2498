"""Starts Hydra, and ends a command with a short message where the input is at fault."""

import gc
import os
import sys
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, cast

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ppoison.errors import UserError, exit_on_user_error, require
from ppoison.runtime.console import say_once
from ppoison.wiring import CONF, LAUNCH
from ppoison.wiring.config import Config, composing, hydra_internals, unused, yaml_files
from ppoison.wiring.launch import command, search
from ppoison.wiring.launch.progress import SWEEP, Progress

_CONFIG_PATH = ("--config-path", "-cp")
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
    os.environ.pop(SWEEP, None)
    Checks.sweep, Checks.progress, Checks.command = None, None, config_name
    command.start("run" if config_name == "config" else config_name, sys.argv[1:])
    sys.argv[1:] = _as_meant(sys.argv[1:])
    with exit_on_user_error(), _hydra_errors(), hydra_internals.without_the_sweepers_check():
        try:
            hydra.main(str(CONF), config_name, version_base="1.3")(task)()
        except Exception as error:
            with suppress(UserError):
                _report()
            if type(error).__module__.startswith("submitit"):
                raise UserError(
                    f"SLURM refused or ended a job; any others go on. Once they end, run the sweep again.\n{error}"
                ) from error
            if search.found_nothing(error):
                raise UserError("Every trial of the search failed. Mend the cause that they give, above.") from error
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
    command: ClassVar[str] = "config"  # the name of its config file

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _exiting():
            notices = [*unused.shadowed_files(config), *unused.launch_settings(config, multirun=False)]
            if config.hydra.runtime.choices["hydra/launcher"] != "basic" and "audit" not in config:
                raise UserError("A launcher starts only the jobs of a multirun. Add -m, even for a single job.")
            import_stack()
            from ppoison.wiring.launch import folders, record

            if not record.rank():
                _warn([*notices, *unused.frozen_links(config), *unused.stray_keys(config, self.command)])
            if self.command == "audit":
                audit = folders.identity(cast(Config, OmegaConf.to_container(config)))
                with hydra_internals.as_the_current_job(config):
                    folders.keep_verdict(Path(config.hydra.run.dir), "hydra.run.dir", audit)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        import_stack()
        from ppoison.wiring.launch import folders, preflight

        with _exiting():
            _warn([*unused.shadowed_files(config), *unused.launch_settings(config, multirun=True)])
            _warn(unused.frozen_links(config))
            folders.keep_verdict(folder := Path(config.hydra.sweep.dir).absolute(), "hydra.sweep.dir")
            command.start_sweep(config)
            total = preflight.check_sweep(config, self.command)
        os.environ[SWEEP] = str(folder)
        Checks.sweep, Checks.progress = config, Progress(folder, total or 0)

    def on_job_start(self, config: DictConfig, **kwargs: Any) -> None:
        if search.searches(config):  # its jobs were not known in advance
            _warn(unused.stray_keys(config, self.command))

    def on_job_end(self, config: DictConfig, job_return: Any, **kwargs: Any) -> None:
        if Checks.progress:
            Checks.progress.update()


def _launch_name() -> str:
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # the ranks must agree without meeting
        return f"slurm-{os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    return f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid.uuid4().hex[:4]}"


def _as_meant(arguments: list[str]) -> list[str]:
    """Hydra seeks a relative --config-path beside ppoison's code, and W&B's agent writes null as None."""
    meant = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        key, equals, value = word.partition("=")
        if before in _CONFIG_PATH and os.path.isdir(word):
            word = os.path.abspath(word)
        elif key in _CONFIG_PATH and os.path.isdir(value):
            word = f"{key}={os.path.abspath(value)}"
        elif equals and value == "None" and "WANDB_SWEEP_ID" in os.environ:
            word = f"{key}=null"
        meant.append(word)
    return meant


def _warn(notices: Iterable[str]) -> None:
    for notice in notices:
        say_once(f"Warning: {notice}")


def _report() -> None:
    if Checks.sweep is None or Checks.progress is None:
        return
    Checks.progress.close()
    sweep = Path(Checks.sweep.hydra.sweep.dir)
    if search.searches(Checks.sweep):
        search.conclude(sweep)
    if Checks.sweep.report and not Checks.sweep.until:
        from ppoison.reporting import report
        from ppoison.wiring.launch import sweep_run

        roots = [sweep]
        for folder in sorted(Checks.progress.job_folders):
            if not any(folder.resolve().is_relative_to(root.resolve()) for root in roots):
                roots.append(folder)
        sweep_run.log(report(roots))


@contextmanager
def _exiting() -> Iterator[None]:
    try:
        with exit_on_user_error(), _hydra_errors():
            yield
    except Exception:
        traceback.print_exc()
        raise SystemExit(1) from None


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
        if isinstance(error, MissingConfigException):
            message += "\nIf the file is your own, name its folder before the keys: --config-dir my_conf."
        if isinstance(error, OverrideParseException):
            message += """\nA value with =, ~, brackets, spaces or accents needs two pairs of quotes: "key='value'"."""
        raise UserError(message) from error


def _workers(_root_: DictConfig) -> int:
    from ppoison.runtime.devices import default_workers
    from ppoison.wiring.launch.placement import jobs_per_gpu

    return default_workers(jobs_per_gpu({"jobs_per_gpu": _root_.get("jobs_per_gpu", 1)}))


yaml_files.install()
composing.install()
OmegaConf.register_new_resolver("ppoison.workers", _workers, replace=True)
