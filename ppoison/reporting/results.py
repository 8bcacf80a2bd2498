"""Finds the jobs under a folder: their results, and what became of those that have none."""

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppoison.errors import UserError
from ppoison.reporting import format_1
from ppoison.store.files import RESULT_VERSION, check_version

Result = dict[str, Any]

NAMES = ("dataset", "queries", "defense", "attack", "recovery")
FIGURES = ("victim_acc", "defender_acc", "attacker_acc", "fidelity", "l1_test", "l1_queries")
FACTS = (
    *("defense_off", "defense_has_strength", "defense_retrains", "defense_labels_only"),
    *("thief_keeps", "thief_informed", "thief_adaptive", "thief_subversions"),
)
_NUMBERS = ("format_version", "eps", "budget", "seed", *FIGURES)
_LOGS = re.compile(r"\.submitit|(offline-)?run-\d{8}_\d{6}-.+")  # a user may well name a job's folder "wandb"
_UNFINISHED = {
    "queued": ("not started", "It is still waiting, or the sweep was stopped."),
    "running": ("unfinished", "It was killed, or is still running. The same command resumes it."),
    "finished": ("missing", "It finished, but its result.json is gone. The same command writes it again."),
}


@dataclass(frozen=True)
class Problem:
    """A job that adds nothing to the report."""

    status: str
    job: str
    name: str
    detail: str


def load(folders: Sequence[Path]) -> tuple[list[Result], list[Problem]]:
    """Results in the order of their folders' names, which is that of their launches."""
    results, problems = [], []
    for root in folders:
        if not root.is_dir():
            raise UserError(f"{root} is not a folder. Give one that holds jobs, such as paths.outputs.")
        for folder, files in _jobs(root):
            job = _name(folder, root, folders)
            try:
                if "result.json" in files:
                    results.append({**_result(folder / "result.json"), "job": job})
                elif problem := _problem(job, _read(folder / "job.json")):
                    problems.append(problem)
            except (OSError, ValueError) as error:
                problems.append(Problem("damaged", job, "", str(error)))
    if not results and not problems:
        raise UserError(f"There is no result.json under {', '.join(map(str, folders))}. Run a job first.")
    return results, problems


def locate(folders: Sequence[Path]) -> dict[str, Path]:
    """Each job's folder, by the name that `load` gives the job."""
    return {_name(folder, root, folders): folder for root in folders for folder, _ in _jobs(root)}


def _name(folder: Path, root: Path, roots: Sequence[Path]) -> str:
    return str(folder.relative_to(root) if len(roots) == 1 and folder != root else folder)


def _jobs(root: Path) -> Iterator[tuple[Path, list[str]]]:
    for folder, subfolders, files in os.walk(root):
        kept = (name for name in subfolders if not _LOGS.fullmatch(name))
        subfolders[:] = sorted(kept, key=lambda name: name.zfill(8) if name.isdigit() else name)
        if "result.json" in files or "job.json" in files:
            yield Path(folder), files


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path.name} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise ValueError(f"{path.name} does not hold an object.")
    return content


def _result(path: Path) -> Result:
    result = _read(path)
    if isinstance(result.get("format_version"), int):
        check_version(path, result, RESULT_VERSION)
    bad = [key for key in NAMES if not isinstance(result.get(key), str)]
    bad += [key for key in _NUMBERS if not isinstance(result.get(key), int | float) or not math.isfinite(result[key])]
    if not bad and result["format_version"] == 1:
        result = format_1.upgrade(result)
    if bad := bad or [key for key in FACTS if key not in result]:
        raise ValueError(f"result.json has no valid {', '.join(bad)}.")
    return result


def _problem(job: str, record: dict[str, Any]) -> Problem | None:
    status = str(record.get("status"))
    if status == "finished" and not record.get("writes_result", True):
        return None
    status, detail = _UNFINISHED.get(status, (status, str(record.get("error", ""))))
    return Problem(status, job, str(record.get("name", "")), detail)
