"""Whether a suspect model has learnt a defense's mark, with an exact p-value."""

from ppoison.proof.matching import Untestable
from ppoison.proof.testing import Observed, Proof, observe, prove

__all__ = ["Observed", "Proof", "Untestable", "observe", "prove"]
