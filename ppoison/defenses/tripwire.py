"""ppoison's own defense: labels only, a detector of foreign images, and a running test on each account."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ppoison.defenses.accounts import AccountDefense
from ppoison.defenses.base import one_hot
from ppoison.defenses.ledger import Memory
from ppoison.defenses.outputs import logits_of
from ppoison.defenses.secret import Secret
from ppoison.errors import UserError, number

# What a flag adds to its class's sum, and what any other query takes from it. It climbs if over 2 in 7 are flagged.
_FLAG_STEP, _CREDIT = 5, 2
# Once in this many queries the largest sum gets a credit too, or the strays of a narrow user would add up.
_LEAK_EVERY = 16
_RECENT = 256  # a repeat of one of this many last queries counts for nothing
_FEW = 100  # a class with this many held-out images has its own threshold half of the way
_WORST = 4  # no class of any held-out set is flagged more than this many times the flag rate
_THUMBNAIL = 8
_WAVES = 64


class Tripwire(AccountDefense):
    """Serves the top label, until too many of an account's queries are flagged as foreign.

    Each class has its own CUSUM of flags, and the suspicion is their sum. So harmless queries of one class pay
    little for foreign ones of another.

    Args:
        surrogate: The detector: logits for the victim's classes, and one more for fakes (`ppoison.models.Detector`).
        flag_rate: The share of held-out honest images that is flagged.
    """

    needs: tuple[str, ...] = ("surrogate",)
    gives_labels = True
    margin = 1.5
    least_threshold = 10.0 * _FLAG_STEP

    def __init__(
        self, surrogate: nn.Module, *, flag_rate: float = 0.01, most_accounts: int = 10_000, watch_only: bool = False
    ) -> None:
        super().__init__(most_accounts=most_accounts, watch_only=watch_only)
        self.surrogate, self.flag_rate = surrogate, number("flag_rate", flag_rate, high=0.2, above=True)
        self.eval()

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        return one_hot(y.argmax(1, keepdim=True), y)

    def evidence(self, x: Tensor, y: Tensor) -> Tensor:
        """The top class, the detector's log-odds against it, a checksum of the image, and the detector's class."""
        logits, top = logits_of(self.surrogate, x).float(), y.argmax(1, keepdim=True)
        if logits.shape != (len(y), y.shape[1] + 1):
            raise UserError(
                f"The detector gives {tuple(logits.shape)} for posteriors of {tuple(y.shape)}: it needs one logit "
                "for each class and one for fakes. Set surrogate.init=detector."
            )
        score = logits.scatter(1, top, -torch.inf).logsumexp(1) - logits.gather(1, top)[:, 0]
        # Every bit counts, or changes below a grey level would probe the victim for free. Products of whole numbers
        # this small add up exactly in float64, in any order.
        bits = x.flatten(1).float().cpu().contiguous().view(torch.int16)
        checksum = bits.double() @ _checksum_weights(self.secret, bits.shape[1])
        other = torch.where((best := logits.argmax(1)) < y.shape[1], best, top[:, 0])
        columns = (top[:, 0], score.nan_to_num(torch.inf), checksum, other)
        return torch.stack([column.cpu().double() for column in columns], 1)

    def learn(self, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Scale the decoys' waves to the images."""
        x, y = next(iter(batches))
        thumbnails = _thumbnails(x)
        spread = (thumbnails - thumbnails.mean(0)).norm(dim=1).mean().clamp(min=1e-3)
        self.reference |= {"frequency": 1.2 / float(spread), "classes": y.shape[1]}

    def calibrate(self, held_out: Sequence[Tensor], labels: Tensor, accounts: int = 40, queries: int = 10_000) -> None:
        classes, scores = torch.cat(list(held_out)).T[:2]
        overall = scores.quantile(1 - self.flag_rate)
        limits = overall.repeat(self.reference.get("classes") or len(self.reference["limits"]))
        for label in classes.unique().long().tolist():
            own = scores[classes == label]
            images = len(own) / len(held_out)
            limits[label] = torch.lerp(overall, own.quantile(1 - self.flag_rate), images / (images + _FEW))
            for each in held_out:  # an account may send one class alone, and all of it changed in one way
                if len(own := each[each[:, 0] == label, 1]) >= _FEW:
                    limits[label] = limits[label].maximum(own.quantile(1 - _WORST * self.flag_rate))
        self.reference["limits"] = limits
        super().calibrate(held_out, labels, accounts, queries)

    def flags(self, evidence: Tensor) -> Tensor:
        """Which queries look foreign."""
        return evidence[:, 1] > self.reference["limits"][evidence[:, 0].long()]

    def suspicion(self, memory: Memory, evidence: Tensor) -> Tensor:
        fresh, empty = ~_repeats(memory, evidence[:, 2]), torch.zeros(len(self.reference["limits"]), dtype=torch.int64)
        sums, counts = (memory.get(name, empty).tolist() for name in ("sums", "counts"))
        rows = torch.stack([fresh, self.flags(evidence), evidence[:, 0], evidence[:, 3]], 1).long().tolist()
        total, counted, totals = sum(sums), sum(counts), []
        for is_fresh, flagged, top, other in rows:
            if is_fresh:
                label = other if counts[other] > counts[top] else top  # one of the two networks may have erred
                step = _FLAG_STEP if flagged else -min(_CREDIT, sums[label])
                sums[label] += step
                counts[label] += 1
                total, counted = total + step, counted + 1
                if total and counted % _LEAK_EVERY == 0:
                    step = min(_CREDIT, largest := max(sums))
                    sums[sums.index(largest)] -= step
                    total -= step
            totals.append(total)
        memory["sums"], memory["counts"] = torch.tensor(sums), torch.tensor(counts)
        return torch.tensor(totals)

    def decoys(self, x: Tensor, y: Tensor, numbers: Sequence[int]) -> Tensor:
        """A secret smooth function of the image alone: like real labels, they cover all classes and survive a warp."""
        # A reference of format 1 holds waves that follow from the job's seed. Only their scale is used.
        frequency = self.reference.get("frequency") or float(self.reference["waves"].std())
        thumbnails = _thumbnails(x)
        waves, mixture = _waves(self.secret, thumbnails.shape[1], y.shape[1])
        phases = frequency * thumbnails @ waves
        scores = torch.cat([phases.sin(), phases.cos()], 1) @ mixture
        return one_hot(scores.argmax(1, keepdim=True).to(y.device), y)


@lru_cache(maxsize=8)
def _checksum_weights(secret: Secret, count: int) -> Tensor:
    """A thief who knew them could make new images pass for repeats."""
    return (2**16 * secret.uniform("checksum", count)).floor()


@lru_cache(maxsize=8)
def _waves(secret: Secret, pixels: int, classes: int) -> tuple[Tensor, Tensor]:
    return secret.normal("waves", pixels, _WAVES), F.normalize(secret.normal("mixture", 2 * _WAVES, classes), dim=0)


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
