"""One job of a launch: its devices, its tracker and its result."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ppoison import experiment
from ppoison.experiment.cached_training import Fitter
from ppoison.experiment.plan import Plan
from ppoison.runtime import console
from ppoison.runtime.allocator import reuse_freed_memory
from ppoison.store.cache import Cache
from ppoison.store.files import RESULT_VERSION, write_json
from ppoison.tracking import RunInfo, Tracker
from ppoison.wiring import LAUNCH, describe, placement, planning
from ppoison.wiring.config import Config, flatten, resolve
from ppoison.wiring.record import job_folder, recorded


def run(composed: DictConfig) -> None:
    """Run the experiment that a config describes."""
    with job(composed, "steal") as (cfg, plan, fitter):
        if not (figures := experiment.run(plan, fitter, cfg["until"])):
            for stage, event in fitter.cache.events.items() if cfg["until"] else ():
                console.say_once(f"The {stage} is in {event['file']}")
            return
        result = {"format_version": RESULT_VERSION} | describe.heading(cfg, plan) | figures
        fitter.tracker.write_summary(result)
        write_json(job_folder() / "result.json", result | describe.settings(cfg, plan, fitter.training))
        cached = [stage for stage, event in fitter.cache.events.items() if not event["built"]]
        print(
            f"{describe.run_name(cfg)}: victim {result['victim_acc']:.1%}, defender {result['defender_acc']:.1%}, "
            f"attacker {result['attacker_acc']:.1%}, fidelity {result['fidelity']:.1%}, L1 {result['l1_test']:.3f}"
            + (f" (cached: {', '.join(cached)})" if cached else ""),
            flush=True,
        )


@contextmanager
def job(composed: DictConfig, job_type: str) -> Iterator[tuple[Config, Plan, Fitter]]:
    """Check the config, take the devices and open the tracker. Only the first rank writes and logs."""
    console.quieten_libraries()
    reuse_freed_memory()
    cfg, hydra = resolve(composed), HydraConfig.get()
    multirun = hydra.mode == RunMode.MULTIRUN
    with recorded(cfg, list(hydra.overrides.task), multirun) as record:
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
