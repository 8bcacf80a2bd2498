"""Keeps a defense's state in a folder, so that a server which is killed loses no alarm."""

import json
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import nn

from ppoison.defenses import AccountDefense
from ppoison.defenses.ledger import SHAPES
from ppoison.errors import UserError
from ppoison.runtime.console import say
from ppoison.store import storage
from ppoison.store.files import check_version

_SAVE_EVERY = 10.0  # seconds


class State:
    """What a stateless defense needs: nothing. The subclasses keep something."""

    def answered(self, accounts: Iterable[str]) -> None:
        """Called after each batch, from the model's thread, and before any of its answers is sent."""

    def save(self) -> None:
        """Write whatever has changed. It is safe from any thread."""

    def accounts(self) -> dict[str, dict[str, int | None]]:
        """Each account's count of queries, and the number of the one that raised its alarm."""
        return {}

    def reset(self, account: str) -> bool:
        """Give an account a fresh start, and say whether there was one."""
        return False


class Accounts(State):
    """`accounts.pt` is a recent copy of all accounts, and `alarms.jsonl` gets a line for each alarm as it is raised.

    That line is handed to the operating system before the first decoy is sent, so it outlives the process. Nothing
    waits for the disk, since the caller could tell from the delay that they had raised an alarm.
    """

    def __init__(self, defense: AccountDefense, folder: Path) -> None:
        self._defense, self._copy, self._journal = defense, folder / "accounts.pt", folder / "alarms.jsonl"
        self._lock, self._changed = threading.Lock(), False
        if self._copy.exists() and not defense.load_accounts(self._copy):
            say(f"The accounts in {folder} are another model's. Their alarms and counts are kept, and nothing else.")
        known = defense.alarms()
        lately = {name: entry for name, entry in self._read_journal() if name not in known}
        defense.ledger.restore({"quiet": [], "alarmed": list(lately.items())}, merge=True)
        self._written = set(defense.alarms())
        self._settle()

    def answered(self, accounts: Iterable[str]) -> None:
        with self._lock:
            self._changed = True
            for name in set(accounts) - self._written:
                if entry := self._defense.ledger.alarm_entry(name):
                    self._append(name, entry)

    def save(self) -> None:
        if self._changed:
            self._changed = False
            try:
                self._defense.save_accounts(self._copy)
            except UserError:
                self._changed = True
                raise

    def accounts(self) -> dict[str, dict[str, int | None]]:
        return {str(name): vars(status) for name, status in self._defense.accounts().items()}

    def reset(self, account: str) -> bool:
        with self._lock:
            # A file that a program saved may hold accounts that are numbers.
            names = [name for name in self._defense.accounts() if str(name) == account]
            for name in names:
                self._defense.reset(name)
                self._written.discard(name)
            self._settle()
            return bool(names)

    def _settle(self) -> None:
        """Save every account, after which the journal holds nothing new."""
        self._defense.save_accounts(self._copy)
        self._journal.unlink(missing_ok=True)

    def _append(self, name: str, entry: dict[str, Any]) -> None:
        shapes = None if entry.get(SHAPES) is None else entry[SHAPES].tolist()
        line = json.dumps({"format_version": 1, "account": name, **entry, SHAPES: shapes})
        try:
            with self._journal.open("a") as file:
                file.write(f"\n{line}")  # on a line of its own, even after one that was cut short
            self._written.add(name)
        except OSError as error:  # to fail the request would show the alarm
            say(f"Warning: cannot write {self._journal}: {error.strerror}. A kill would now lose an alarm.")

    def _read_journal(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            try:
                content = json.loads(line)
            except ValueError:  # it was cut short, and so no decoy followed it
                continue
            check_version(self._journal, content)
            shapes = None if content[SHAPES] is None else torch.tensor(content[SHAPES])
            yield content["account"], {"queries": content["queries"], "alarm": content["alarm"], SHAPES: shapes}


class DefenseState(State):
    """`defense.pt` is a recent `state_dict()` of a defense that has state but no accounts, such as ModelGuard-S.

    Args:
        busy: Held while the model runs.
    """

    def __init__(self, defense: nn.Module, folder: Path, version: str, busy: threading.Lock) -> None:
        self._defense, self._path, self._busy = defense, folder / f"defense-{version}.pt", busy
        self._changed = False
        if saved := storage.load(self._path, mapped=False):
            defense.load_state_dict(saved["state_dict"])

    def answered(self, accounts: Iterable[str]) -> None:
        self._changed = True

    def save(self) -> None:
        with self._busy:
            if self._changed:
                storage.save(self._path, {"state_dict": self._defense.state_dict()}, private=True)
                self._changed = False


@contextmanager
def kept(defense: nn.Module | None, folder: Path, version: str, busy: threading.Lock) -> Iterator[State]:
    """The defense's state, restored from `folder`. It is saved every ten seconds, and when the block ends."""
    if defense is None or not getattr(defense, "stateful", False):
        yield State()
        return
    with _alone_in(folder):
        watches, ended = isinstance(defense, AccountDefense), threading.Event()
        state = Accounts(defense, folder) if watches else DefenseState(defense, folder, version, busy)  # type: ignore[arg-type]
        saver = threading.Thread(target=_save_until, args=(state, ended), daemon=True)
        saver.start()
        try:
            yield state
        finally:
            ended.set()
            saver.join()
            state.save()


def _save_until(state: State, ended: threading.Event) -> None:
    while not ended.wait(_SAVE_EVERY):
        try:
            state.save()
        except UserError as error:
            say(f"Warning: {error}")


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / "server.lock")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock.acquire(timeout=1)
    except Timeout:
        raise UserError(f"Another server keeps its state in {folder}. Give each replica its own --state.") from None
    except OSError as error:
        raise UserError(f"Cannot keep the state in {folder}: {error.strerror}. Give another --state.") from error
    try:
        yield
    finally:
        lock.release()
