"""The job behind `python -m ppoison.audit`: it hands the audit's rounds to Hydra's launcher, and writes the verdict."""

import os
from collections.abc import Sequence
from contextlib import chdir, closing
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ppoison.auditing import search, verdict
from ppoison.auditing.cautions import cautions
from ppoison.auditing.findings import LABELS_ONLY, UNDEFENDED, Findings, Result, Setting, Trial
from ppoison.errors import UserError
from ppoison.experiment.plan import Plan
from ppoison.models.loading.model_files import format_of
from ppoison.reporting import verdict_page
from ppoison.runtime import console, slurm
from ppoison.tracking import RunInfo
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import Config, for_tracking, planning, resolve
from ppoison.wiring.config.sources import leak
from ppoison.wiring.jobs import audit_roster
from ppoison.wiring.jobs.audit_launch import Jobs

_YARDSTICKS = (UNDEFENDED, LABELS_ONLY)


def run(composed: DictConfig) -> None:
    console.quieten_libraries()
    cfg, hydra = resolve(composed), HydraConfig.get()
    if slurm.ranks() > 1:
        raise UserError("The audit launches its own jobs. Start it once, without srun, and add launcher=slurm.")
    given: Any = OmegaConf.to_container(hydra.overrides)  # unresolved, since each job resolves its own
    folder = Path(hydra.runtime.output_dir)
    with chdir(hydra.runtime.cwd), closing(Jobs(folder, given["task"], given["hydra"])) as jobs:
        field, plan = audit_roster.survey(cfg, given["task"], jobs.master)
        console.say(f"Auditing {len(field.settings)} settings with {len(field.thieves)} thieves, in {folder}")
        found = Findings(field.options, field.thieves, loners=field.loners)
        numbers: dict[Setting, int] = {}  # of the jobs that priced them

        def price(purpose: str, settings: Sequence[Setting]) -> list[Result | None]:
            numbers.update((setting, number) for number, setting in enumerate(settings, jobs.count))
            prices = jobs.run(purpose, [field.pricing(each) for each in settings], "price.json")
            if not all(each for setting, each in zip(settings, prices, strict=True) if setting in _YARDSTICKS):
                why = [*jobs.errors, *jobs.ruled_out.values()][0]
                raise UserError(f"The audit cannot go on without its yardsticks. {why}")
            return prices

        def steal(purpose: str, trials: Sequence[Trial]) -> list[Result | None]:
            return jobs.run(purpose, [field.stealing(each) for each in trials], "result.json")

        # The victim comes first and alone, so that no job holds a device while it waits for it.
        (found.prices[UNDEFENDED],) = price("the victim", [UNDEFENDED])
        search.price(found, [each for each in field.settings if each != UNDEFENDED], field.dear, price)
        for setting, number in numbers.items():
            if number in jobs.ruled_out:
                del found.prices[setting]
                field.skip(str(setting), jobs.ruled_out[number])
        search.search(found, steal, scouts=not field.named)
        content = _content(cfg, plan, found, field) | {"rounds": jobs.rounds}
        made = verdict_page.write(content, folder)
        _log(cfg, folder, content, made)
    if jobs.errors:
        raise UserError(
            f"{len(jobs.errors)} of the audit's jobs failed; the same command tries them again. {jobs.errors[0]}"
        )


def _content(cfg: Config, plan: Plan, found: Findings, field: audit_roster.Field) -> Config:
    checkpoint = plan.victim_checkpoint
    dataset, queries = (Path(str(cfg[group].get("path", cfg[group]["name"]))).name for group in ("dataset", "queries"))
    leaks = dict.fromkeys(leak(cfg, pool, plan.data.test.images) for pool in (plan.pool, plan.data.train.images))
    graph = "onnx" if checkpoint and format_of(checkpoint) in ("onnx", "script", "pt2") else "pt2"
    named = Path(str(cfg["victim"]["checkpoint"])).name  # a hub's model lies in a folder that is named for its revision
    return {
        "model": (named or checkpoint.name) if checkpoint else f"{plan.victim.network.arch} on {dataset}",
        "dataset": dataset,
        "queries": queries,
        "attacker": plan.attacker.network.arch,
        "backbones": field.backbones,
        "understates": field.understates,
        "seed_size": cfg["dataset"]["seed_size"],
        **verdict.content(found, graph),
        "warnings": [*cautions(found), *filter(None, leaks)],
        "skipped": [*field.skipped, *found.spared],
    }


def _log(cfg: Config, folder: Path, content: Config, picture: Path) -> None:
    group = os.environ.get(LAUNCH, folder.name)
    info = RunInfo(
        f"audit {content['model']}", group, "audit", for_tracking(cfg), picture.parent, planning.folder(cfg, "outputs")
    )
    with (tracker := planning.tracker(cfg)).open(info):
        keys = (
            "defense",
            "eps",
            "worst_acc",
            "honest_loss",
            "queries_to_copy",
            "queries_to_copy_undefended",
            "accounts_to_copy",
        )
        summary: dict[str, Any] = {
            f"{level}/{key}": row[key] for level, row in content["recommendation"].items() for key in keys
        }
        tracker.write_summary(summary | {"victim_acc": content["victim_acc"], "warnings": len(content["warnings"])})
        tracker.write_table("verdict", content["rows"])
        tracker.write_table("budgets", content["budgets"])
        tracker.write_picture("verdict", picture)
        if (curves := picture.with_name(verdict_page.CURVES)).exists():
            tracker.write_picture("queries", curves)
