"""Single HTTP requests to one host, and the rules for trying one again."""

import ipaddress
import logging
import os
import random
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from typing import Any, TypeVar
from urllib.parse import parse_qsl, quote_plus, urlsplit

import requests
import urllib3

from ppoison import __version__
from ppoison.errors import UserError
from ppoison.remote.options import KEY, Endpoint
from ppoison.runtime.console import say, say_once

T = TypeVar("T")

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED = 0.5, 30, 900  # seconds
_FEW_RETRIES = 2  # for a fault that is more likely the user's than a passing one
_LARGEST_ANSWER = 2**27  # bytes
_PASSING = (408, 425, 429, 500, 502, 503, 504)
_REMEDIES = {
    **dict.fromkeys((401, 403), "Check the key, and victim.key_env."),
    **dict.fromkeys((404, 405), "Check victim.url."),
    **dict.fromkeys((400, 413, 415, 422), "Check victim.api, its batch_size, and dataset.size."),
    **dict.fromkeys(range(300, 400), "No redirect is followed, to keep the key to one host. Give the final address."),
}


class Failure(Exception):
    """A request that gave no answer.

    Args:
        retries: How often it is worth trying again. With None, as often as the user allows.
        charged: Whether the server may have worked on it, and so may charge for it.
        wait: The seconds that the server asked for.
    """

    def __init__(
        self, cause: str, *, retries: int | None, charged: bool, status: int | None = None, wait: float | None = None
    ) -> None:
        super().__init__(cause)
        self.retries, self.charged, self.status, self.wait = retries, charged, status, wait


class Malformed(Failure):
    """An answer that is no prediction."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"gave an answer that cannot be read: {cause}", retries=_FEW_RETRIES, charged=True)


@dataclass(frozen=True)
class Reply:
    headers: Mapping[str, str]
    body: bytes


class Connection:
    """Adds the key to each request. It follows no redirect, reads no .netrc, and shows the key to no proxy."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._key, self._reached = endpoint, endpoint.key(), False
        parts, self._session = urlsplit(endpoint.url), requests.Session()
        self._session.trust_env = False
        if parts.scheme == "https" and not _is_loopback(parts.hostname):  # a proxy then carries only encrypted bytes
            self._session.proxies = requests.utils.get_environ_proxies(endpoint.url)
        elif self._key and not _is_loopback(parts.hostname):
            say_once(f"Warning: the key goes to {parts.hostname} unencrypted. Use https if it has that.")
        self._session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
        bearer = {"Authorization": f"Bearer {KEY}"} if self._key and not endpoint.api.uses(KEY) else {}
        headers = {"User-Agent": f"ppoison/{__version__}", **bearer, **endpoint.api.headers}
        self._headers = {str(name): self.with_key(str(value)) for name, value in headers.items()}
        self._params = parse_qsl(parts.query, keep_blank_values=True)
        self._params += [(str(name), self.with_key(str(value))) for name, value in endpoint.api.params.items()]
        if any(KEY in str(value) for value in endpoint.api.params.values()):  # these log whole addresses
            logging.getLogger("urllib3.connectionpool").disabled = True
            logging.getLogger("urllib3.connection").disabled = True

    def with_key(self, text: str) -> str:
        return text.replace(KEY, self._key or "")

    def without_key(self, text: str) -> str:
        """A server's text, made fit to print."""
        for form in (self._key, quote_plus(self._key)) if self._key else ():
            text = text.replace(form, "[key]")
        return "".join(character if character.isprintable() else " " for character in text)

    def send(self, method: str, url: str, headers: Mapping[str, str] | None = None, **body: Any) -> Reply:
        """One attempt, which gives a 2xx reply or raises `Failure`. `body` is as `requests` takes it."""
        timeout = self._endpoint.timeout
        deadline, content = time.monotonic() + timeout, bytearray()
        options = {"params": self._params, "headers": {**(headers or {}), **self._headers}, "timeout": timeout, **body}
        try:
            with self._session.request(
                method, url.partition("?")[0], allow_redirects=False, stream=True, **options
            ) as response:
                self._reached = True
                while piece := response.raw.read1(2**16, decode_content=True):
                    if time.monotonic() > deadline:
                        raise TimeoutError
                    content += piece
                    if len(content) > _LARGEST_ANSWER:
                        raise Malformed(f"it has over {_LARGEST_ANSWER:,} bytes.")
        except (OSError, urllib3.exceptions.HTTPError) as error:
            raise self._broken(error) from None  # its text may hold the key
        if 200 <= (status := response.status_code) < 300:
            return Reply(response.headers, bytes(content))
        said = self.without_key(content[:10_000].decode(errors="replace")).strip()[:300]
        raise Failure(
            f"answered with the status {status}{f' ({said})' if said else ''}. {_REMEDIES.get(status, '')}".strip(),
            retries=None if status in _PASSING else 0,
            charged=status >= 500 and status != 503,
            status=status,
            wait=_seconds(response.headers.get("Retry-After", "")),
        )

    def retried(self, attempt: Callable[[], T]) -> T:
        """Call `attempt` until it raises no `Failure`, waiting as the server asks, or else ever longer."""
        tried = 0
        while True:
            try:
                return attempt()
            except Failure as failure:
                cause = self.without_key(f"{self._endpoint.url} {failure}")
                most = self._endpoint.retries if failure.retries is None else failure.retries
                if tried >= min(most, self._endpoint.retries):
                    again = f" It was tried {tried + 1} times. Its earlier answers are kept." if tried else ""
                    raise UserError(cause + again) from None
                wait = min(_LONGEST_WAIT, _FIRST_WAIT * 2 ** min(tried, 10)) * random.SystemRandom().uniform(0.7, 1)
                if (wait := wait if failure.wait is None else failure.wait) > _LONGEST_ASKED:
                    raise UserError(f"{cause} It asks for a wait of {wait:,.0f} seconds. Try again then.") from None
                if wait > 3:
                    say(f"{cause} Trying again in {wait:.0f} seconds.")
                time.sleep(wait)
                tried += 1

    def _broken(self, error: Exception) -> Failure:
        reason = getattr(error.args[0], "reason", None) if error.args else None
        if isinstance(error, requests.exceptions.SSLError) and not self._reached:
            remedy = "Check http against https, or name its certificate's authority in REQUESTS_CA_BUNDLE."
            return Failure(f"offers no encryption that can be trusted. {remedy}", retries=0, charged=False)
        if isinstance(error, ValueError):
            return Failure("cannot be asked. Check victim.url, and victim.api's headers.", retries=0, charged=False)
        if isinstance(reason, urllib3.exceptions.ConnectTimeoutError | urllib3.exceptions.ProxyError):
            retries = None if self._reached else _FEW_RETRIES
            return Failure("cannot be reached. Check victim.url, and that it is up.", retries=retries, charged=False)
        if isinstance(error, TimeoutError | requests.Timeout | urllib3.exceptions.ReadTimeoutError):
            cause = f"gave no answer within {self._endpoint.timeout:g} seconds (victim.timeout)."
            return Failure(cause, retries=None, charged=True)
        return Failure("broke the connection.", retries=None, charged=True)


def _seconds(header: str) -> float | None:
    """From Retry-After, which holds seconds or a date."""
    try:
        return max(0.0, float(header))
    except ValueError:
        return max(0.0, mktime_tz(date) - time.time()) if (date := parsedate_tz(header)) else None


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
