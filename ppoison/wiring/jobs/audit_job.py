"""The job behind `python -m ppoison.audit`: it hands the audit's rounds to Hydra's launcher, and writes the verdict."""

import json
import os
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from ppoison.auditing import verdict
from ppoison.auditing.cautions import cautions
from ppoison.auditing.findings import LABELS_ONLY, UNDEFENDED, Findings, Result, Trial
from ppoison.auditing.search import search
from ppoison.errors import UserError
from ppoison.experiment.plan import Plan
from ppoison.models.model_files import format_of
from ppoison.reporting import verdict_page
from ppoison.runtime import console, slurm
from ppoison.tracking import RunInfo
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import Config, for_tracking, hydra_internals, planning, resolve
from ppoison.wiring.config.sources import leak
from ppoison.wiring.jobs import audit_roster
from ppoison.wiring.launch import cli
from ppoison.wiring.launch.progress import Progress


def run(composed: DictConfig) -> None:
    console.quieten_libraries()
    cfg, hydra = resolve(composed), HydraConfig.get()
    if slurm.ranks() > 1:
        raise UserError("The audit launches its own jobs. Start it once, without srun, and add launcher=slurm.")
    with chdir(hydra.runtime.cwd):
        folder, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
        jobs = _Jobs(folder, overrides, list(hydra.overrides.hydra))
        field, plan = audit_roster.survey(cfg, overrides, jobs.master)
        console.say(f"Auditing {len(field.settings)} settings with {len(field.thieves)} thieves, in {folder}")
        found = Findings(field.options, field.thieves)

        # The victim comes first and alone, and then one setting of each defense, so that no job holds a device while it
        # waits for a network that another trains.
        firsts = list({each.defense: each for each in field.settings}.values())
        others = [each for each in field.settings if each not in firsts]
        for purpose, settings in (("the victim", firsts[:1]), ("prices", firsts[1:] + others)):
            prices = jobs.run(purpose, [field.pricing(each) for each in settings], "price.json")
            found.prices |= zip(settings, prices, strict=True)
            if not all(found.prices.get(each, True) for each in (UNDEFENDED, LABELS_ONLY)):
                raise UserError(f"The audit cannot go on without its yardsticks. {jobs.errors[0]}")
        found.prices = {each: found.prices[each] for each in field.settings}

        def steal(purpose: str, trials: Sequence[Trial]) -> list[Result | None]:
            return jobs.run(purpose, [field.stealing(each) for each in trials], "result.json")

        search(found, steal)
        content = _content(cfg, plan, found, field.skipped)
        made = verdict_page.write(content, folder)
        _log(cfg, folder, content, made)
    if jobs.errors:
        raise UserError(
            f"{len(jobs.errors)} of the audit's jobs failed; the same command tries them again. {jobs.errors[0]}"
        )


class _Jobs:
    """Each is an ordinary job of `ppoison.run`, in a numbered folder."""

    def __init__(self, folder: Path, overrides: list[str], hydra_overrides: list[str]) -> None:
        loader = GlobalHydra.instance().config_loader()
        # The launcher's own settings are all that is taken from this config.
        own = [each for each in overrides if each.lstrip("+").startswith("launcher=")]
        where = ["hydra.sweep.subdir=${hydra.job.num}", f"hydra.sweep.dir={_quoted(folder)}"]
        self.master = loader.load_configuration("config", [*own, *hydra_overrides, *where], RunMode.MULTIRUN)
        with open_dict(self.master):
            self.master.hydra.mode = RunMode.MULTIRUN
        self.launcher = hydra_internals.launcher(self.master, cli.run_job)
        self.folder, self.count, self.rounds = folder, 0, 0
        self.errors: list[str] = []

    def run(self, purpose: str, lines: Sequence[Sequence[str]], name: str) -> list[Result | None]:
        first, self.count, self.rounds = self.count, self.count + len(lines), self.rounds + 1
        progress = Progress(self.folder, len(lines), f"Round {self.rounds}, {purpose}: ")
        try:
            self.launcher.launch(lines, initial_job_idx=first)
        finally:
            progress.close()
        return [self._read(self.folder / str(number), name) for number in range(first, self.count)]

    def _read(self, job: Path, name: str) -> Result | None:
        if (job / name).exists():
            return json.loads((job / name).read_bytes()) | {"job": str(job)}
        record = json.loads((job / "job.json").read_bytes()) if (job / "job.json").exists() else {}
        self.errors.append(f"{record.get('name', job)}: {record.get('error', 'it left no record')}")
        return None


def _quoted(path: Path) -> str:
    """A path as a value in Hydra's grammar."""
    return "'" + str(path).replace("'", "\\'").replace("${", "\\${") + "'"


def _content(cfg: Config, plan: Plan, found: Findings, skipped: list[str]) -> Config:
    price, checkpoint = found.price(UNDEFENDED), plan.victim_checkpoint
    dataset, queries = (Path(str(cfg[group].get("path", cfg[group]["name"]))).name for group in ("dataset", "queries"))
    leaks = dict.fromkeys(leak(cfg, pool, plan.data.test.images) for pool in (plan.pool, plan.data.train.images))
    advice = verdict.recommendation(
        found, "onnx" if checkpoint and format_of(checkpoint) in ("onnx", "script", "pt2") else "pt2"
    )
    return {
        "model": checkpoint.name if checkpoint else f"{plan.victim.network.arch} on {dataset}",
        "dataset": dataset,
        "queries": queries,
        "attacker": plan.attacker.network.arch,
        "seed_size": cfg["dataset"]["seed_size"],
        **{key: price[key] for key in ("victim_acc", "classes", "test_size", "budget")},
        "max_accuracy_loss": found.options.max_accuracy_loss,
        "max_l1": found.options.max_l1,
        "baseline": found.baseline.defense,
        "recommendation": advice,
        "rows": verdict.rows(found),
        "accounts": verdict.accounts(found),
        "warnings": [*cautions(found), *filter(None, leaks)],
        "skipped": skipped,
        "prices": verdict.prices(found),
        "trials": verdict.trials(found),
    }


def _log(cfg: Config, folder: Path, content: Config, picture: Path) -> None:
    group = os.environ.get(LAUNCH, folder.name)
    info = RunInfo(
        f"audit {content['model']}", group, "audit", for_tracking(cfg), picture.parent, planning.folder(cfg, "outputs")
    )
    with (tracker := planning.tracker(cfg)).open(info):
        keys = ("defense", "eps", "worst_acc", "honest_loss")
        summary: dict[str, Any] = {
            f"{level}/{key}": row[key] for level, row in content["recommendation"].items() for key in keys
        }
        tracker.write_summary(summary | {"victim_acc": content["victim_acc"], "warnings": len(content["warnings"])})
        tracker.write_table("verdict", content["rows"])
        tracker.write_picture("verdict", picture)
