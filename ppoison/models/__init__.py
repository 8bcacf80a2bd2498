"""Networks, and the LightningModules that train them."""

from typing import TYPE_CHECKING

from ppoison import moved
from ppoison.models.best_epoch import KeepBest
from ppoison.models.defended_victims import OutlierExposedVictim, PrivateVictim
from ppoison.models.detector import Detector
from ppoison.models.learners import Attacker, Learner, Misinformer, SelfTrainer, Surrogate, Victim
from ppoison.models.network import Network, NetworkSpec, predict
from ppoison.models.recipe import Recipe

__all__ = [
    "Attacker",
    "Detector",
    "KeepBest",
    "Learner",
    "Misinformer",
    "Network",
    "NetworkSpec",
    "OutlierExposedVictim",
    "PrivateVictim",
    "Recipe",
    "SelfTrainer",
    "Surrogate",
    "Victim",
    "predict",
]

if not TYPE_CHECKING:
    __getattr__ = moved.attributes(__name__)
