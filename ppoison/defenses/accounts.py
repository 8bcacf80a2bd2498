"""The base of the defenses that watch each account, and stop telling the truth to one that raises an alarm."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from numbers import Integral
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from ppoison.defenses.base import Account, Accounts, Defense, check_batch, widen, without_autocast
from ppoison.defenses.ledger import Ledger, Memory, Status
from ppoison.errors import UserError, flag, whole

_STATE_VERSION = 1
_DOMINANCE = (0.9, 1.0)  # the share of one class in the dominated streams, in turn
_PIECE = 4096  # queries that are watched at a time


class AccountDefense(Defense):
    """A subclass writes `evidence` and `suspicion`. An account's alarm comes once suspicion passes the threshold.

    Args:
        most_accounts: How many accounts it remembers. The one that has been silent longest goes first.
        watch_only: Raise alarms, but change no answer for them. It can be switched while serving.

    Attributes:
        reference: What `learn` and `calibrate` found, the threshold among it.
        margin: The threshold is this many times the most suspicion that a held-out honest stream reached.
        least_threshold: It is never lower than this.
        compares_queries: Whether a repeated image would skew it, so that an honest stream must repeat none.
    """

    deterministic = False
    stateful = watches_accounts = True
    margin: ClassVar[float] = 1.1
    least_threshold: ClassVar[float] = 0.0
    compares_queries: ClassVar[bool] = False

    def __init__(self, *, most_accounts: int = 10_000, watch_only: bool = False) -> None:
        super().__init__()
        self.ledger = Ledger(whole("most_accounts", most_accounts))
        self.watch_only = flag("watch_only", watch_only)
        self.reference: dict[str, Any] = {"secret": int(torch.randint(2**62, ()))}

    def evidence(self, x: Tensor, y: Tensor) -> Tensor:
        """What each query says by itself (B×D, on the CPU). The first column is the victim's top class."""
        raise NotImplementedError

    def suspicion(self, memory: Memory, evidence: Tensor) -> Tensor:
        """The suspicion (B) after each of an account's next queries. It updates `memory`, which starts empty."""
        raise NotImplementedError

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        """The answers before an alarm."""
        return y

    def decoys(self, x: Tensor, y: Tensor, numbers: Sequence[int]) -> Tensor:
        """The answers after it, for an account's queries of these numbers: y, moved to a random class."""
        digests = (hashlib.sha256(f"{self.reference['secret']} {each}".encode()).digest() for each in numbers)
        shifts = torch.tensor([int.from_bytes(each[:4]) for each in digests], device=y.device)
        return y.gather(1, (torch.arange(y.shape[1], device=y.device) + shifts[:, None]) % y.shape[1])

    def learn(self, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Fill `reference` from training images and their posteriors, if `evidence` needs that."""

    def calibrate(self, held_out: Sequence[Tensor], labels: Tensor, accounts: int = 40, queries: int = 10_000) -> None:
        """Set the threshold from the evidence of honest images that `learn` did not see: a set for each change."""
        rng = torch.Generator().manual_seed(0)
        peaks = [
            float(each.max())
            for evidence in held_out
            for stream in self.honest_streams(labels, accounts, queries, rng)
            for each in self._watched({}, evidence[stream])
        ]
        self.reference["threshold"] = max(self.least_threshold, self.margin * max(peaks))

    def honest_streams(self, classes: Tensor, accounts: int, queries: int, rng: Generator) -> Iterator[Tensor]:
        """Indices into a set of images, for each of some honest accounts. Every second is dominated by one class."""

        def draw(indices: Tensor, count: int) -> Tensor:
            rounds = 1 if self.compares_queries else max(1, -(-count // len(indices)))
            return torch.cat([indices[torch.randperm(len(indices), generator=rng)] for _ in range(rounds)])[:count]

        present = classes.unique()
        present = present[torch.randperm(len(present), generator=rng)]
        for account in range(accounts):
            chosen, share = classes == present[account // 4 % len(present)], _DOMINANCE[account // 2 % 2]
            if account % 2 == 0 or chosen.all():
                yield draw(torch.arange(len(classes)), queries)
                continue
            most = draw(chosen.nonzero()[:, 0], max(1, round(share * queries)))
            stream = torch.cat([most, draw((~chosen).nonzero()[:, 0], round(len(most) * (1 / share - 1)))])
            yield stream[torch.randperm(len(stream), generator=rng)]

    def first_alarm(self, memory: Memory, evidence: Tensor) -> int | None:
        """The index of the first of an account's next queries that raises the alarm."""
        for number, suspicion in enumerate(self._watched(memory, evidence)):
            if len(over := (suspicion > self.reference["threshold"]).nonzero()):
                return number * _PIECE + int(over[0])
        return None

    def forward(self, x: Tensor, y: Tensor, account: Accounts = None) -> Tensor:
        """Answer a batch. Queries with no account count as those of one account, named ""."""
        check_batch(x, y)
        if "threshold" not in self.reference:
            raise UserError(
                f"{type(self).__name__} has no threshold yet. Load a finished job's with ppoison.load_defended, "
                "or call learn and calibrate."
            )
        if not len(y):
            return y
        with torch.no_grad(), without_autocast(y.device.type):
            wide, rows, numbers = widen(y), list[int](), list[int]()
            evidence, answers = self.evidence(x, wide), self.perturb(x, wide)
            for name, own in _rows_by_account(account, len(y)).items():
                status = self.ledger.record(name, len(own), partial(self.first_alarm, evidence=evidence[own]))
                if status.alarm and not self.watch_only:
                    first = max(status.alarm, status.queries - len(own) + 1)
                    numbers += range(first, status.queries + 1)
                    rows += own[first - status.queries - 1 :]
            if rows:
                answers = answers.clone()
                answers[rows] = self.decoys(x[rows], wide[rows], numbers)
            return answers.to(y.dtype)

    def accounts(self) -> dict[Account, Status]:
        """Each account that it remembers."""
        return self.ledger.statuses()

    def alarms(self) -> dict[Account, int]:
        """The accounts that raised an alarm, each with the number of the query that did."""
        return {name: status.alarm for name, status in self.accounts().items() if status.alarm}

    def reset(self, account: Account) -> None:
        """Give an account a fresh start."""
        if not self.ledger.forget(account):
            raise UserError(f"There is no account {account!r}. accounts() lists them; 7 and '7' are two.")

    def get_extra_state(self) -> dict[str, Any]:
        ledger = self.ledger.__getstate__()
        return {"format_version": _STATE_VERSION, "reference": dict(self.reference), "ledger": ledger}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["format_version"] > _STATE_VERSION:
            raise UserError(f"This state has format version {state['format_version']}: upgrade ppoison to read it.")
        self.reference = dict(state["reference"])
        self.ledger.__setstate__(state["ledger"] | {"most": self.ledger.most})

    def _watched(self, memory: Memory, evidence: Tensor) -> Iterator[Tensor]:
        return (self.suspicion(memory, piece) for piece in evidence.split(_PIECE))


def _rows_by_account(account: Accounts, count: int) -> dict[Account, list[int]]:
    names: Any = account.tolist() if isinstance(account, Tensor) else "" if account is None else account
    if isinstance(names, str | Integral) or not isinstance(names, Iterable):
        return {_name(names): list(range(count))}
    if len(names := list(names)) != count:
        raise UserError(f"There are {len(names)} accounts for {count} queries. Give one for all, or one for each.")
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[_name(name)].append(row)
    return rows


def _name(account: object) -> Account:
    if not isinstance(account, str | Integral):
        raise UserError(f"An account is a string or a whole number, not {account!r}. Pass str(account).")
    return str(account) if isinstance(account, str) else int(account)
