"""Attacks: which images to ask about. They see the black box and a `Thief`'s means, and nothing else."""

from ppoison.attacks.base import Attack, Thief
from ppoison.attacks.jacobian import JBDA, JBSelf, JBTop3
from ppoison.attacks.knockoff import Knockoff

__all__ = ["JBDA", "Attack", "JBSelf", "JBTop3", "Knockoff", "Thief"]
