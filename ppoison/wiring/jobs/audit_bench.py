"""`python -m ppoison.bench audit KEY=VALUE ...`: an audit from an empty cache, against a bare pass over its images."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence

import torch
from hydra import initialize_config_dir
from torch import nn

from ppoison.data import Images
from ppoison.data.images import to_float
from ppoison.errors import UserError
from ppoison.experiment import victims
from ppoison.experiment.cached_training import Fitter
from ppoison.models.pretrained.backbones import Backbone
from ppoison.models.pretrained.frozen import Frozen, in_pieces
from ppoison.models.trainer import Training
from ppoison.reporting.tables import Table
from ppoison.store.cache import Cache
from ppoison.store.rows import Rows
from ppoison.wiring import CONF
from ppoison.wiring.config import planning
from ppoison.wiring.jobs.audit_roster import compose

_TIMED = 384  # images for each network's rate
_TRIAL = ["thief=probe", "defense=reverse_sigmoid", "recovery=none", "report=false"]


def run(overrides: Sequence[str], device: torch.device) -> Table:
    """The audit is an ordinary one, and leaves its verdict. Times are CPU seconds, which a busy machine moves least."""
    own = [each for each in overrides if not each.startswith(("audit.", "launcher=", "hydra."))]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        cfg = compose([*own, *_TRIAL])
    if any((cache := planning.folder(cfg, "cache")).glob("outputs/*.rows")):
        raise UserError(f"{cache} holds features already. Give an empty one, with paths.cache=FOLDER.")
    wall, cpu, peak = _timed(["ppoison.audit", *overrides])

    plan = planning.plan(cfg)
    victim = victims.served(plan, Fitter(Cache(cache), Training(device)))
    backbones = [Backbone(each, narrow=True).to(device).eval() for each in plan.backbones]
    networks = [victim.frozen, *(Frozen(each, each.key, cache) for each in backbones)]
    sample = plan.pool.sample(_TIMED, "bench")
    counts = {each: len(Rows(each.path)) for each in networks if isinstance(each, Frozen)}
    bare = sum(count * _seconds_an_image(each.network, sample, device) for each, count in counts.items())

    # The first job pays for the imports, and the second is one more trial.
    folder = planning.folder(cfg, "outputs") / f"bench-{time.time_ns()}"
    _timed(["ppoison.run", "-m", *own, *_TRIAL, f"paths.outputs={folder}", "defense.eps=0.123,0.456"])
    trial = json.loads(max(folder.glob("*/*/job.json")).read_bytes())["seconds"]
    row = [f"{wall / 60:.1f}", f"{cpu:.0f}", " + ".join(map(str, counts.values())), f"{bare:.0f}", f"{cpu / bare:.2f}"]
    columns = ["minutes", "CPU s", "distinct images", "bare s", "ratio", "peak GB a process", "warm trial s"]
    return Table("The audit against a bare loop", columns, [[*row, f"{peak:.1f}", f"{trial:.1f}"]])


def _timed(command: list[str]) -> tuple[float, float, float]:
    """Its wall seconds, its CPU seconds, and its largest process in GB."""
    import resource  # Windows lacks it

    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    if subprocess.run([sys.executable, "-m", *command]).returncode:
        raise UserError(f"python -m {command[0]} failed; see above.")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return time.perf_counter() - started, cpu, after.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


@torch.no_grad()
def _seconds_an_image(network: nn.Module, images: Images, device: torch.device) -> float:
    batches = [to_float(each) for each in images.batches(device)]
    in_pieces(network, batches[0])
    started = time.process_time()
    for x in batches:
        in_pieces(network, x).cpu()
    return (time.process_time() - started) / len(images)
