"""Which devices a job runs on: one of its own, one claimed among its neighbours, or DDP's ranks."""

import inspect
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning_fabric import Fabric
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ppoison.errors import UserError, flag, one_of, whole
from ppoison.models.trainer import Training
from ppoison.part import Part
from ppoison.runtime import console
from ppoison.runtime.devices import claim, visible_gpus
from ppoison.runtime.team import Team
from ppoison.wiring.config import Config, without

WHERE = ("accelerator", "devices", "num_nodes", "strategy")
_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true")
_PRECISIONS = ("32-true", "32", 32, "16-mixed", "bf16-mixed", "16", 16, "bf16")
_SET_ELSEWHERE = {
    "max_epochs": "victim.epochs and attacker.epochs",
    "logger": "logger=wandb or logger=csv",
    "default_root_dir": "paths.outputs and paths.cache",
    **dict.fromkeys(
        ("callbacks", "plugins", "enable_checkpointing", "enable_model_summary", "use_distributed_sampler"),
        "a LightningModule of your own (docs/extending.md)",
    ),
}


def slurm_ranks() -> int:
    """How many processes SLURM started for this job."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def wants_ranks(trainer: Config) -> bool:
    devices = trainer["devices"]
    several = len(devices) > 1 if isinstance(devices, list) else devices != 1
    return several or trainer["num_nodes"] != 1 or trainer["strategy"] != "auto"


def check(cfg: Config, victim_training: Part[Any], *, multirun: bool, launched_ranks: int) -> None:
    """Refuse what cannot work. This looks at no hardware, so it can run on a login node."""
    trainer = cfg["trainer"]
    for key in trainer:
        if key in _SET_ELSEWHERE:
            raise UserError(f"trainer.{key} is set by ppoison for each stage. Use {_SET_ELSEWHERE[key]}.")
        if key not in inspect.signature(Trainer).parameters:
            raise UserError(f"trainer.{key} is not an argument of Lightning's Trainer. Remove it.")
    one_of("trainer.strategy", trainer["strategy"], _STRATEGIES)
    one_of("trainer.precision", trainer["precision"], _PRECISIONS)
    flag("compile", cfg["compile"])
    whole("threads", cfg["threads"] or 1)
    if wants_ranks(trainer) and multirun and launched_ranks == 1:
        raise UserError(
            "DDP cannot start its own processes under -m: each would rerun the whole sweep. Drop -m, or let "
            "SLURM start the ranks (launcher=slurm_ddp), or give each job one device (launcher=local)."
        )
    if launched_ranks > 1 and not wants_ranks(trainer):
        raise UserError(f"SLURM starts {launched_ranks} tasks for this job. Add trainer=ddp, or ask for one task.")
    if getattr(victim_training.target, "single_device", False) and (
        wants_ranks(trainer) or "16" in str(trainer["precision"]) or trainer.get("accumulate_grad_batches", 1) != 1
    ):
        raise UserError(
            f"defense={cfg['defense']['name']} trains on one device, in float32, a batch a step. Drop trainer=ddp, "
            "trainer.precision and trainer.accumulate_grad_batches; to use several GPUs, spread the jobs with "
            "launcher=local or launcher=slurm."
        )


@contextmanager
def placed(cfg: Config, *, shares_machine: bool) -> Iterator[Training]:
    """Take the job's devices. With `shares_machine`, wait for a GPU that no other job holds."""
    where, options = {key: cfg["trainer"][key] for key in WHERE}, without(cfg["trainer"], WHERE)
    if cfg["threads"]:
        torch.set_num_threads(int(cfg["threads"]))
    with ExitStack() as stack:
        try:
            # A Trainer sets torch's switches, which querying needs even where every training is cached.
            switches = {key: options[key] for key in ("deterministic", "benchmark") if key in options}
            Trainer(accelerator="cpu", barebones=True, plugins=[LightningEnvironment()], **switches)
            if wants_ranks(where):
                training = _start_ranks(where, options, cfg["compile"])
            else:
                device = Trainer(**where, barebones=True, plugins=[LightningEnvironment()]).strategy.root_device
                if device.type == "cuda":
                    index = stack.enter_context(claim(visible_gpus())) if shares_machine else device.index
                    torch.cuda.set_device(device := torch.device("cuda", index))
                    stack.callback(torch.cuda.empty_cache)  # the worker lives on, and the GPU goes to another
                training = Training(device, options, cfg["compile"])
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise UserError(f"trainer: {error}") from error
        threads = torch.get_num_threads()
        cores = f", with {threads} thread{'s' * (threads > 1)}" * (training.device.type == "cpu")
        console.say_once(f"Running on {training.device}{cores}.")
        yield training


def _start_ranks(where: Config, options: Config, compile: bool) -> Training:
    """Start the ranks before the first stage, so that all of them walk through the same cache hits."""
    if (ranks := slurm_ranks()) > 1:
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        devices = ranks // nodes if where["devices"] in ("auto", -1) else where["devices"]
        where = where | {"devices": devices, "num_nodes": nodes}
        if address := None if "MASTER_ADDR" in os.environ else _first_node_address():
            os.environ["MASTER_ADDR"] = address
    elif where["num_nodes"] != 1 and "NODE_RANK" not in os.environ and "GROUP_RANK" not in os.environ:
        raise UserError("num_nodes is above 1, but nothing started the other nodes. Use srun, or launcher=slurm_ddp.")
    where = where | {"strategy": "ddp" if where["strategy"] == "auto" else where["strategy"]}

    def plugins() -> list[ClusterEnvironment]:
        if ranks > 1:
            return [SLURMEnvironment(auto_requeue=False)]  # submitit owns the requeue
        return [] if "TORCHELASTIC_RUN_ID" in os.environ else [LightningEnvironment()]

    fabric = Fabric(**without(where, ["strategy"]), strategy="ddp", plugins=list(plugins()))
    fabric.launch()
    team = Team.of_ranks()
    if not team.leads:
        console.mute()
    # Shares of a batch then see the statistics of the whole; PyTorch can do that on GPUs only.
    spread = where | {"sync_batchnorm": options.get("sync_batchnorm", fabric.device.type == "cuda")}
    return Training(fabric.device, options, compile, team, lambda: spread | {"plugins": plugins()})


def _first_node_address() -> str | None:
    """Lightning takes the first node's name for its address, and on some clusters they differ."""
    if not shutil.which("scontrol"):
        return None
    command = ["scontrol", "show", "node", os.environ["SLURM_STEP_NODELIST"]]
    found = re.search(r"NodeAddr=(\S+)", subprocess.run(command, capture_output=True, text=True).stdout)
    return found[1] if found else None
