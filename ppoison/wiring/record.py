"""A job's folder, and the record in it of how the job was set up and how it ended."""

import os
import platform
import socket
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from ppoison import __version__
from ppoison.errors import UserError
from ppoison.runtime import console
from ppoison.store.files import atomic, write_json
from ppoison.wiring import describe, placement
from ppoison.wiring.config import Config
from ppoison.wiring.progress import mark_ended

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


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def recorded(cfg: Config, overrides: list[str], multirun: bool) -> Iterator[dict[str, Any]]:
    """Keep job.json up to date. A job that is killed outright leaves it at "running"."""
    name, started = describe.run_name(cfg), time.perf_counter()
    record: dict[str, Any] = {"name": name, "overrides": overrides, "status": "running"}
    if not _is_first_process():
        console.mute()
        yield record
        return
    folder = job_folder()
    record |= {"host": os.environ.get("SLURMD_NODENAME", socket.gethostname()), "pid": os.getpid(), "cwd": os.getcwd()}
    for stale in ("result.json", "price.json"):  # an earlier job's, if the folder is used again
        (folder / stale).unlink(missing_ok=True)
    with atomic(folder / "config.yaml") as file:
        file.write(OmegaConf.to_yaml(cfg).encode())
    versions = {"ppoison": __version__, "python": platform.python_version()}
    write_json(folder / "versions.json", versions | {package: metadata.version(package) for package in _PACKAGES})
    write_json(folder / "job.json", record)
    try:
        yield record
    except BaseException as error:
        message = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        record |= {"status": "failed" if isinstance(error, Exception) else "interrupted", "error": message}
        if not isinstance(error, UserError):
            record["traceback"] = traceback.format_exc()  # Hydra shows only the first of a sweep's
        if multirun:
            console.say(f"{name}: {record['status']}. {message}")
        with suppress(UserError):  # a full disk must not hide the first error
            write_json(folder / "job.json", record)
        raise
    else:
        write_json(folder / "job.json", record | {"status": "finished", "seconds": time.perf_counter() - started})
    finally:
        if multirun and record["status"] != "interrupted":
            mark_ended(Path(HydraConfig.get().sweep.dir), HydraConfig.get().job.num)


def _is_first_process() -> bool:
    """Known before the ranks meet, so that even a bad config is recorded once."""
    names = ("SLURM_PROCID",) if placement.slurm_ranks() > 1 else ("RANK", "LOCAL_RANK", "NODE_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)
