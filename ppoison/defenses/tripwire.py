"""ppoison's own defense: labels only, a detector of foreign images, and a running test on each account."""

from collections.abc import Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ppoison.defenses.accounts import AccountDefense
from ppoison.defenses.base import one_hot
from ppoison.defenses.ledger import Memory
from ppoison.defenses.outputs import logits_of
from ppoison.errors import UserError, number

# Log-likelihood ratios of a thief's rate of flags (0.65) to an honest account's (0.25), in fifths. As whole numbers
# they add up alike however the queries are batched.
_BLAME, _CREDIT = 5, 4
_RECENT = 256  # a repeat of one of this many last queries counts for nothing
_FEW = 100  # a class with this many held-out images has its own threshold half of the way
_THUMBNAIL = 8
_WAVES = 64


class Tripwire(AccountDefense):
    """Serves the top label, until too many of an account's queries are flagged as foreign.

    Each predicted class has its own CUSUM of flags, and the suspicion is their sum. So harmless queries of one
    class cannot pay for foreign ones of another.

    Args:
        surrogate: The detector: logits for the victim's classes, and one more for fakes (`ppoison.models.Detector`).
        flag_rate: The share of held-out honest images that is flagged.
    """

    gives_labels = True
    margin = 1.5
    least_threshold = 12.0 * _BLAME

    def __init__(
        self, surrogate: nn.Module, *, flag_rate: float = 0.01, most_accounts: int = 10_000, watch_only: bool = False
    ) -> None:
        super().__init__(most_accounts=most_accounts, watch_only=watch_only)
        self.surrogate, self.flag_rate = surrogate, number("flag_rate", flag_rate, high=0.2, above=True)
        self.eval()

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        return one_hot(y.argmax(1, keepdim=True), y)

    def evidence(self, x: Tensor, y: Tensor) -> Tensor:
        """The top class, the detector's log-odds against it, and a checksum of the image."""
        logits, top = logits_of(self.surrogate, x).float(), y.argmax(1, keepdim=True)
        if logits.shape != (len(y), y.shape[1] + 1):
            raise UserError(
                f"The detector gives {tuple(logits.shape)} for posteriors of {tuple(y.shape)}: it needs one logit "
                "for each class and one for fakes. Set surrogate.init=detector."
            )
        score = logits.scatter(1, top, -torch.inf).logsumexp(1) - logits.gather(1, top)[:, 0]
        # Products of whole numbers this small add up exactly in float64, in any order.
        checksum = (x.flatten(1).float() * 255).round().cpu().double() @ self.reference["weights"].double()
        return torch.stack([top[:, 0].cpu().double(), score.nan_to_num(torch.inf).cpu().double(), checksum], 1)

    def learn(self, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Draw the checksum's weights, and scale the decoys' waves to the images."""
        x, y = next(iter(batches))
        rng, thumbnails = torch.Generator().manual_seed(self.reference["secret"]), _thumbnails(x)
        spread = (thumbnails - thumbnails.mean(0)).norm(dim=1).mean().clamp(min=1e-3)
        self.reference |= {
            "weights": torch.randint(2**24, (x[0].numel(),), generator=rng, dtype=torch.int32),
            "waves": torch.randn(thumbnails.shape[1], _WAVES, generator=rng).double() * 1.2 / spread,
            "mixture": F.normalize(torch.randn(2 * _WAVES, y.shape[1], generator=rng).double(), dim=0),
        }

    def calibrate(self, held_out: Sequence[Tensor], accounts: int = 40, queries: int = 10_000) -> None:
        classes, scores, _ = torch.cat(list(held_out)).T
        overall = scores.quantile(1 - self.flag_rate)
        limits = overall.repeat(self.reference["mixture"].shape[1])
        for label in classes.unique().long().tolist():
            own = scores[classes == label]
            images = len(own) / len(held_out)
            limits[label] = torch.lerp(overall, own.quantile(1 - self.flag_rate), images / (images + _FEW))
        self.reference["limits"] = limits
        super().calibrate(held_out, accounts, queries)

    def flags(self, evidence: Tensor) -> Tensor:
        """Which queries look foreign."""
        return evidence[:, 1] > self.reference["limits"][evidence[:, 0].long()]

    def suspicion(self, memory: Memory, evidence: Tensor) -> Tensor:
        classes = len(self.reference["limits"])
        steps = torch.where(self.flags(evidence), _BLAME, -_CREDIT) * ~_repeats(memory, evidence[:, 2])
        walks = memory.get("sums", 0) + (F.one_hot(evidence[:, 0].long(), classes) * steps[:, None]).cumsum(0)
        sums = walks - walks.cummin(0).values.clamp(max=0)  # each walk, held at zero from below
        memory["sums"] = sums[-1].clone()
        return sums.sum(1)

    def decoys(self, x: Tensor, y: Tensor, numbers: Sequence[int]) -> Tensor:
        """A secret smooth function of the image alone: like real labels, they cover all classes and survive a warp."""
        phases = _thumbnails(x) @ self.reference["waves"]
        scores = torch.cat([phases.sin(), phases.cos()], 1) @ self.reference["mixture"]
        return one_hot(scores.argmax(1, keepdim=True).to(y.device), y)


def _thumbnails(x: Tensor) -> Tensor:
    return F.adaptive_avg_pool2d(x.cpu().double(), _THUMBNAIL).flatten(1)


def _repeats(memory: Memory, checksums: Tensor) -> Tensor:
    """Which queries repeat a recent one. A retry is not held against an account, and earns it nothing."""
    known = torch.cat([memory.get("recent", checksums[:0]), checksums])
    memory["recent"] = known[-_RECENT:].clone()
    ordered, places = known.sort(stable=True)
    repeats = torch.zeros(len(known), dtype=torch.bool)
    repeats[places[1:]] = (ordered.diff() == 0) & (places.diff() <= _RECENT)
    return repeats[-len(checksums) :]
