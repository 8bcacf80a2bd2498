"""Ends a sweep that logs to W&B with one more run, which shows the whole sweep."""

import os
from pathlib import Path

import yaml

from ppoison.reporting import Report, summary_run
from ppoison.tracking import RunInfo, WandbTracker
from ppoison.tracking.base import tolerated
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import loggers, sources
from ppoison.wiring.launch import command


def log(made: Report) -> None:
    """It goes where the last job's run went. That job's saved config is resolved, which the sweep's own is not."""
    if not made.job_folders:
        return
    with tolerated("logging the sweep to W&B"):
        cfg = yaml.safe_load(Path(made.job_folders[-1], "config.yaml").read_bytes())
        if isinstance(tracker := loggers.tracker(cfg["logger"]), WandbTracker):
            launch, config = os.environ[LAUNCH], {"folder": str(made.folder.parent), "command": command.words()}
            outputs = sources.folder(cfg, "outputs")
            info = RunInfo(f"report {launch}", launch, "report", config, made.folder, outputs, "report")
            summary_run.log(made, tracker, info)
