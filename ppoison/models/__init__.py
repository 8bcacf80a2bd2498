"""Networks, and the LightningModules that train them."""

from ppoison.models.hardened import OutlierExposedVictim, PrivateVictim
from ppoison.models.learners import Attacker, Learner, Misinformer, Recipe, Surrogate, Victim
from ppoison.models.network import Network, NetworkSpec, predict

__all__ = [
    "Attacker",
    "Learner",
    "Misinformer",
    "Network",
    "NetworkSpec",
    "OutlierExposedVictim",
    "PrivateVictim",
    "Recipe",
    "Surrogate",
    "Victim",
    "predict",
]
