"""One job of a launch: its folder, its tracker, its result, and the record of how it ended."""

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

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ppoison import __version__, experiment
from ppoison.errors import UserError
from ppoison.experiment.cached_training import Fitter
from ppoison.experiment.plan import Plan
from ppoison.runtime import console
from ppoison.runtime.allocator import reuse_freed_memory
from ppoison.store.cache import Cache
from ppoison.store.files import FORMAT_VERSION, atomic, write_json
from ppoison.tracking import RunInfo, Tracker
from ppoison.wiring import LAUNCH, describe, placement, planning
from ppoison.wiring.config import Config, flatten, resolve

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


def run(composed: DictConfig) -> None:
    """Run the experiment that a config describes."""
    with job(composed, "steal") as (cfg, plan, fitter):
        if not (figures := experiment.run(plan, fitter, cfg["until"])):
            for stage, event in fitter.cache.events.items() if cfg["until"] else ():
                console.say_once(f"The {stage} is in {event['file']}")
            return
        result = describe.heading(cfg, plan) | figures
        fitter.tracker.write_summary({"format_version": FORMAT_VERSION, **result})
        write_json(job_folder() / "result.json", result | describe.settings(cfg, plan, fitter.training))
        cached = [stage for stage, event in fitter.cache.events.items() if not event["built"]]
        print(
            f"{describe.run_name(cfg)}: victim {result['victim_acc']:.1%}, defender {result['defender_acc']:.1%}, "
            f"attacker {result['attacker_acc']:.1%}, fidelity {result['fidelity']:.1%}, L1 {result['l1_test']:.3f}"
            + (f" (cached: {', '.join(cached)})" if cached else ""),
            flush=True,
        )


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def job(composed: DictConfig, job_type: str) -> Iterator[tuple[Config, Plan, Fitter]]:
    """Check the config, take the devices and open the tracker. Only the first rank writes and logs."""
    console.quieten_libraries()
    reuse_freed_memory()
    cfg, hydra = resolve(composed), HydraConfig.get()
    multirun = hydra.mode == RunMode.MULTIRUN
    with _recorded(cfg, list(hydra.overrides.task), multirun) as record:
        record["writes_result"] = job_type == "steal" and not cfg["until"]
        plan = planning.plan(cfg)
        if not plan.data.train.images.is_small:
            reuse_freed_memory(largest_mb=1)  # batches of large images would fragment the heap by hundreds of MB
        placement.check(cfg, plan.victim_training, multirun=multirun, launched_ranks=placement.slurm_ranks())
        with placement.placed(cfg, shares_machine=multirun and "joblib" in hydra.launcher._target_) as training:
            logs = training.team.leads and not cfg["until"]
            tracker = planning.tracker(cfg) if logs else Tracker()
            cache = Cache(planning.folder(cfg, "cache"), training.team)
            record |= {
                "device": str(training.device),
                "threads": torch.get_num_threads(),
                "stages": cache.events,
            }
            config = flatten(cfg) | {
                "attack.budget": plan.attack.options["budget"],
                "defense.eps": float(cfg["defense"]["eps"]),
            }
            group = os.environ.get(LAUNCH, job_folder().name)
            info = RunInfo(
                describe.run_name(cfg), group, job_type, config, job_folder(), planning.folder(cfg, "outputs")
            )
            with tracker.open(info):
                yield cfg, plan, Fitter(cache, training, tracker)


@contextmanager
def _recorded(cfg: Config, overrides: list[str], multirun: bool) -> Iterator[dict[str, Any]]:
    """Keep job.json up to date. A job that is killed outright leaves it at "running"."""
    name, started = describe.run_name(cfg), time.perf_counter()
    record: dict[str, Any] = {"name": name, "overrides": overrides, "status": "running"}
    if not _is_first_process():
        console.mute()
        yield record
        return
    folder = job_folder()
    record |= {"host": os.environ.get("SLURMD_NODENAME", socket.gethostname()), "pid": os.getpid()}
    (folder / "result.json").unlink(missing_ok=True)  # an earlier job's, if the folder is used again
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
    write_json(folder / "job.json", record | {"status": "finished", "seconds": time.perf_counter() - started})


def _is_first_process() -> bool:
    """Known before the ranks meet, so that even a bad config is recorded once."""
    names = ("SLURM_PROCID",) if placement.slurm_ranks() > 1 else ("RANK", "LOCAL_RANK", "NODE_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)
