"""Holds a user's defense to the facts that it declares, since jobs, reports and the audit rely on them."""

from torch import Tensor, nn

from ppoison.defenses.base import one_hot
from ppoison.defenses.distances import DISTANCES
from ppoison.errors import UserError, flag, one_of

_FLAGS = (
    *("keeps_top", "deterministic", "stateful", "labels_only", "gives_labels"),
    *("watches_accounts", "keeps_secret", "marks", "sums_to_one"),
)
_ROUNDING = 1e-3


def is_built_in(defense: nn.Module) -> bool:
    """Whether ppoison's own tests hold its class to its facts."""
    return type(defense).__module__.startswith("ppoison.")


def check_declared(defense: nn.Module) -> None:
    """Raise if a fact has no valid value, or contradicts another."""
    name = type(defense).__name__
    facts = {fact: flag(f"{name}.{fact}", getattr(defense, fact)) for fact in _FLAGS if hasattr(defense, fact)}
    if one_of(f"{name}.norm", getattr(defense, "norm", None), (*DISTANCES, None)) and defense.eps is None:
        raise UserError(f"{name} declares a norm, and has no eps to stay within. Pass eps to Defense.__init__.")
    if facts.get("stateful") and facts.get("deterministic"):
        raise UserError(f"{name} is stateful, so an answer depends on more than its query. Set deterministic = False.")
    for fact, needed in (("labels_only", "gives_labels"), ("marks", "keeps_secret")):
        if facts.get(fact) and not facts.get(needed):
            raise UserError(f"{name} declares {fact}, which needs {needed} = True as well.")


def check_answers(defense: nn.Module, y: Tensor, answers: object) -> None:
    """Raise unless `answers` are probabilities that keep the defense's promises about the posteriors `y` (B×K)."""
    name = type(defense).__name__
    if not isinstance(answers, Tensor) or answers.shape != y.shape:
        given = tuple(answers.shape) if isinstance(answers, Tensor) else type(answers).__name__
        raise UserError(
            f"{name} gives {given} for posteriors of {tuple(y.shape)}. Return a row of probabilities for each."
        )
    y, answers = y.cpu().double(), answers.cpu().double()

    def require(holds: Tensor, fault: str, remedy: str) -> None:
        if not holds.all():
            row = int(holds.logical_not().nonzero()[0, 0])
            classes = sorted({int(y[row].argmax()), int(answers[row].argmax()), int(answers[row].argmin())})
            moves = (f"class {k} has {answers[row, k]:.3g} where the victim gave {y[row, k]:.3g}" for k in classes)
            example = f"One answer sums to {answers[row].sum():.3g}, and in it {', and '.join(moves)}."
            raise UserError(f"{name} {fault}. {example} {remedy}")

    in_range = (answers >= -(_ROUNDING**2)) & (answers <= 1 + _ROUNDING)  # which NaN is not
    require(in_range.all(1), "does not return probabilities", "Return numbers from 0 to 1 that sum to 1.")
    if getattr(defense, "sums_to_one", True):
        remedy = (
            "Scale each row to sum to 1. If it withholds part of the posterior on purpose, set sums_to_one = False."
        )
        require((answers.sum(1) - 1).abs() <= _ROUNDING, "does not return probabilities", remedy)
    top, withdraw = y.argmax(1, keepdim=True), "Mend it, or take that declaration out."
    if getattr(defense, "keeps_top", False):
        require(answers.argmax(1) == top[:, 0], "declares keeps_top, but changes the top class", withdraw)
    for fact, label in (("labels_only", top), ("gives_labels", answers.argmax(1, keepdim=True))):
        if getattr(defense, fact, False):
            exact = (answers - one_hot(label, y)).abs().amax(1) <= _ROUNDING**2
            require(exact, f"declares {fact}, but gives other answers", withdraw)
    if norm := getattr(defense, "norm", None):
        distances, eps = DISTANCES[norm](y, answers.clamp(min=1e-45))[:, 0], getattr(defense, "eps", None) or 0.0
        fault = f'declares norm = "{norm}", but moves an answer by {distances.max():.3g} at eps = {eps:g}'
        require(distances <= eps + _ROUNDING, fault, withdraw)
