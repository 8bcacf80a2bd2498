"""The work behind `python -m ppoison.export`: write the file, check it against the job, and only then keep it."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from ppoison.data.images import to_float
from ppoison.defenses import AccountDefense, DefendedModel, NoDefense
from ppoison.deploy import bundle, checking, graphs
from ppoison.errors import UserError, last_line, some
from ppoison.reporting.verdict_words import name
from ppoison.wiring.jobs.reopen import Finished, reopened

SUFFIXES = (".pt2", ".onnx", ".pt")


def load(folder: Path) -> DefendedModel:
    with reopened(folder.absolute()) as job:
        model = DefendedModel(job.defender.victim.network, job.defender.new_defense())
        return bundle.guarded(model, job.plan.data.test.images.shape)


def run(folder: Path, out: Path, *, copy: bool) -> dict[str, float]:
    """It gives the figures that the file reached."""
    out = out.expanduser().absolute()
    if out.suffix not in SUFFIXES[: 2 if copy else 3]:
        raise UserError(f"--out must end in .pt2 or .onnx{', or .pt for ppoison.load_defended' * (not copy)}.")
    with reopened(folder.absolute()) as job:
        victim = job.defender.victim.network
        if out == (job.plan.victim_checkpoint or Path()).absolute():
            raise UserError(f"--out {out} is the victim's own file. Choose another name.")
        model = (
            DefendedModel(job.copy().network, NoDefense())
            if copy
            else DefendedModel(victim, job.defender.new_defense())
        )
        if out.suffix != ".pt" and not getattr(model.defense, "exportable", True):
            raise UserError(
                f"defense={job.result['defense']} has state, is random, or differentiates a network, so no graph "
                f"gives its answers. Write --out {out.with_suffix('.pt').name}, and serve it by ppoison.load_defended."
            )
        expected = {key: job.result[key] for key in (["attacker_acc"] if copy else ["defender_acc", "l1_test"])}
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".export-", dir=out.parent, ignore_cleanup_errors=True) as staging:
                exported = _written(job, model, Path(staging, out.name))
                figures = checking.check(
                    exported, _before_alarms(model), victim, job.plan.data.test, job.plan.seed, expected
                )
                Path(staging, out.name).replace(out)
        except OSError as error:
            raise UserError(
                f"Cannot write {out}: {error.strerror}. Free some space, or choose another --out."
            ) from error
    shape = "×".join(map(str, job.plan.data.test.images.shape))
    shown = ", ".join(f"{key} {value:.4f}" for key, value in figures.items())
    print(f"Wrote {out}: {_content(job, copy=copy)}. It matches the job: {shown}.")
    classes = some(job.plan.data.classes, 12)
    print(f"It takes float32 pixels from 0 to 1, N×{shape}, and gives a column for each of {classes}.")
    return figures


def _content(job: Finished, *, copy: bool) -> str:
    if copy:
        return "the thief's copy"
    if job.plan.defense.target is NoDefense:
        return "the victim with NO defense"
    return f"the victim behind {name(job.result)}"


def _written(job: Finished, model: DefendedModel, path: Path) -> Callable[[Tensor], Tensor]:
    """The file, as its reader will get it."""
    if path.suffix == ".pt":
        bundle.save(path, job.plan, job.defender)
        return _before_alarms(bundle.load(path, trust=True))
    images = job.plan.data.test.images
    example = to_float(images.subset(torch.arange(3) % len(images)).load())
    write, read = (
        (graphs.write_pt2, graphs.read_pt2) if path.suffix == ".pt2" else (graphs.write_onnx, graphs.read_onnx)
    )
    write(model, example, path)
    exported = read(path)
    try:
        exported(example[:1])
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"The file fails on a single image ({last_line(error)}). Write FILE.pt instead.") from error
    return exported


def _before_alarms(model: DefendedModel) -> DefendedModel:
    """The job's figures are those of an account that raises none."""
    if isinstance(model.defense, AccountDefense):
        model.defense.watch_only = True
    return model
