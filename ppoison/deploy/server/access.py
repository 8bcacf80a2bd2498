"""Who may call the server: each key stands for an account, and the owner has a key of their own."""

import hashlib
import ipaddress
from collections.abc import Mapping
from pathlib import Path

from ppoison.deploy.server.limits import Refusal
from ppoison.errors import UserError
from ppoison.runtime.console import say
from ppoison.store.text import read_text

_SHORTEST, _LONGEST_NAME = 16, 256


class Access:
    """Checks the header `Authorization: Bearer KEY`.

    Args:
        accounts: The account of each key. With None, anyone may call, and all callers are the one account "".
        owner_key: With None, nobody is the owner.
    """

    def __init__(self, accounts: Mapping[str, str] | None = None, owner_key: str | None = None) -> None:
        if owner_key in (accounts or {}):
            raise UserError("The owner's key is also a caller's, who could then see their alarm. Choose another.")
        if any(len(key) < _SHORTEST for key in [*(accounts or ()), *filter(None, [owner_key])]):
            say(f"Warning: a key of under {_SHORTEST} characters can be guessed. Make one with `openssl rand -hex 24`.")
        # Digests are compared, so the time that a comparison takes says nothing of a key.
        self._accounts = None if accounts is None else {_digest(key): name for key, name in accounts.items()}
        self._owner = _digest(owner_key) if owner_key else None
        self.names = set(accounts.values()) if accounts else {""}

    def check_host(self, host: str) -> None:
        """Raise if strangers could reach the server with no key."""
        try:
            loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
        except ValueError:
            loopback = False
        if not loopback and self._accounts is None:
            raise UserError(f"--host {host} would let other machines call the model. Add --keys FILE, or drop --host.")

    def account(self, header: str | None) -> str:
        """The caller's account."""
        if self._accounts is None:
            return ""
        if (name := self._accounts.get(_bearer(header))) is None:
            raise Refusal(401, "The key is missing or unknown. Send it as `Authorization: Bearer KEY`.")
        return name

    def require_owner(self, header: str | None) -> None:
        if _bearer(header) != self._owner:
            raise Refusal(401, "This route needs the owner's key, as `Authorization: Bearer KEY`.")


def read_keys(path: Path) -> dict[str, str]:
    """The account of each key, from lines of `ACCOUNT KEY`. No error shows a line, since it may hold a key."""
    if not path.is_file():
        raise UserError(f"--keys {path} is not a file. Give one with a line `ACCOUNT KEY` for each caller.")
    accounts: dict[str, str] = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (words := line.split()) or words[0].startswith("#"):
            continue
        if len(words) != 2 or len(words[0]) > _LONGEST_NAME or not words[1].isascii():
            raise UserError(
                f"Line {number} of {path} must be `ACCOUNT KEY`: a name of up to {_LONGEST_NAME} characters and a key "
                "in ASCII, with no space in either."
            )
        if accounts.setdefault(words[1], words[0]) != words[0]:
            raise UserError(f"Line {number} of {path} repeats another account's key. Give each account its own.")
    if not accounts:
        raise UserError(f"{path} holds no keys. Add a line `ACCOUNT KEY` for each caller.")
    return accounts


def _bearer(header: str | None) -> bytes:
    scheme, _, key = (header or "").partition(" ")
    return _digest(key.strip()) if scheme.lower() == "bearer" else b""


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="replace")).digest()
