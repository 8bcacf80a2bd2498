"""A job's folder, and the record in it of how the job was set up and how it ended."""

import json
import os
import platform
import socket
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf, read_write

from ppoison import __version__
from ppoison.errors import RuledOut, UserError
from ppoison.runtime import console, slurm
from ppoison.store.files import atomic, write_json
from ppoison.store.hashing import digest
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import Config, describe
from ppoison.wiring.launch import command, folders, placement
from ppoison.wiring.launch.progress import SWEEP, mark_ended

_PACKAGES = (
    "torch",
    "torchvision",
    "pytorch-lightning",
    "torchmetrics",
    "hydra-core",
    "wandb",
    "numpy",
    "pillow",
)


_POLL, _GRACE = 2, 20  # seconds


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def recorded(cfg: Config, overrides: list[str], multirun: bool) -> Iterator[dict[str, Any]]:
    """Keep job.json up to date. A job that is killed outright leaves it at "running"."""
    name, named, launch = describe.run_name(cfg, command.swept_values(overrides)), job_folder(), os.environ.get(LAUNCH)
    record: dict[str, Any] = {"name": name, "overrides": overrides, "status": "running", "id": folders.identity(cfg)}
    if own_rank := rank():
        console.mute()
        with _reported_to_the_first(named, own_rank, record):
            yield record
        return
    host = os.environ.get("SLURMD_NODENAME", socket.gethostname())
    record |= {"launch": launch, "command": command.words(), "host": host, "pid": os.getpid(), "cwd": os.getcwd()}
    hydra: Any = HydraConfig.get()
    sweep = Path(os.environ.get(SWEEP) or Path(hydra.runtime.cwd, hydra.sweep.dir)) if multirun else None
    with folders.claimed(named, record) as folder:
        with read_write(hydra.runtime):
            hydra.runtime.output_dir = str(folder).replace("${", "\\${")
        if sweep:
            folders.dequeue(sweep, hydra.job.num)
        try:
            with _kept(cfg, record, named, multirun):
                yield record
        finally:
            if sweep and record["status"] != "interrupted":
                mark_ended(sweep, hydra.job.num, named)


@contextmanager
def _kept(cfg: Config, record: dict[str, Any], named: Path, multirun: bool) -> Iterator[None]:
    """The other ranks leave their errors in `named`, since they cannot know the folder that the first has taken."""
    name, started, folder = record["name"], time.perf_counter(), job_folder()
    write_json(folder / "job.json", record)
    with atomic(folder / "config.yaml") as file:
        file.write(OmegaConf.to_yaml(cfg).encode())
    write_json(folder / "versions.json", _versions())
    ended = threading.Event()
    if slurm.ranks() > 1 or placement.wants_ranks(cfg["trainer"]):
        threading.Thread(target=_watch_the_others, args=(named, record, ended), daemon=True).start()
    try:
        yield
    except BaseException as error:
        # When another rank fails, all that this one sees is a closed connection.
        record |= (others := None if isinstance(error, UserError) else _other_failure(named)) or _failure(error)
        if multirun:
            console.say(f"{name}: {record['status']}. {record['error']}")
        with suppress(UserError):  # a full disk must not hide the first error
            write_json(folder / "job.json", record)
        if others:
            raise UserError(others["error"]) from error
        raise
    else:
        write_json(folder / "job.json", record | {"status": "finished", "seconds": time.perf_counter() - started})
    finally:
        ended.set()


@cache
def _versions() -> dict[str, str]:
    versions = {"ppoison": __version__, "python": platform.python_version()}
    return versions | {package: metadata.version(package) for package in _PACKAGES}


def _failure(error: BaseException) -> dict[str, Any]:
    status = "failed" if isinstance(error, Exception) else "interrupted"
    if isinstance(error, UserError):
        return {"status": status, "error": str(error), "ruled_out": isinstance(error, RuledOut)}
    # Hydra shows only the first traceback of a sweep's.
    return {"status": status, "error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


@contextmanager
def _reported_to_the_first(named: Path, rank: int, record: dict[str, Any]) -> Iterator[None]:
    """Hydra and submitit pass on the first rank's error only. This one writes job.json too, lest that be killed."""
    try:
        yield
    except Exception as error:
        folder = folders.find(named, record["id"])
        with suppress(OSError, ValueError):
            record = _read(folder / "job.json") or record
        if record["status"] in ("running", "queued"):  # else the first rank has failed, and this is the echo
            failure = _failure(error)
            failure["error"] = f"On rank {rank}: {failure['error']}"
            console.say(failure["error"], every_rank=True)
            with suppress(UserError):
                write_json(named / f"{_attempt()}{rank}.json", failure)
                write_json(folder / "job.json", record | failure)
        raise


def _watch_the_others(named: Path, record: dict[str, Any], ended: threading.Event) -> None:
    """The first rank could wait for a dead one for days, holding its GPU."""
    while not ended.wait(_POLL):
        if (failure := _other_failure(named)) and not ended.wait(_GRACE):
            write_json(job_folder() / "job.json", record | failure)
            console.say(f"Error: {failure['error']}")
            os._exit(1)


def _other_failure(folder: Path) -> dict[str, Any] | None:
    return next((_read(path) for path in sorted(folder.glob(f"{_attempt()}*.json"), key=os.path.getmtime)), None)


def _attempt() -> str:
    """How the ranks' error files start. It keeps a requeued job from reading those of its last attempt."""
    names = (LAUNCH, "SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    return f"error-{digest([os.environ.get(name) for name in names[slurm.ranks() > 1 :]])[:6]}-rank"


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes())


def rank() -> int:
    """Known before the ranks meet, so that even a bad config is recorded once. Only zero is sure to be exact."""
    names = ("SLURM_PROCID",) if slurm.ranks() > 1 else ("RANK", "LOCAL_RANK", "NODE_RANK")
    return next((rank for name in names if (rank := int(os.environ.get(name, 0)))), 0)
