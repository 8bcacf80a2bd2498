"""Recoveries: what a thief who knows the defense does to its answers before training."""

from ppoison.recovery.auto import Auto
from ppoison.recovery.base import ArgmaxRecovery, Evidence, NoRecovery, Recovery
from ppoison.recovery.simulation import Bayes, Denoise
from ppoison.recovery.unmix import Unmix

__all__ = ["ArgmaxRecovery", "Auto", "Bayes", "Denoise", "Evidence", "NoRecovery", "Recovery", "Unmix"]
