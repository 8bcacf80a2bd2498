"""Where a job's curves, samples and summary go."""

from ppoison.tracking.base import RunInfo, Tracker
from ppoison.tracking.to_csv import CSVTracker
from ppoison.tracking.to_lightning import LightningTracker
from ppoison.tracking.to_wandb import WandbTracker

__all__ = ["CSVTracker", "LightningTracker", "RunInfo", "Tracker", "WandbTracker"]
