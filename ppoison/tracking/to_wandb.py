"""Tracking in Weights & Biases, which never prompts, and never costs a job its result or holds it up for long."""

import netrc
import os
import shlex
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

from ppoison.errors import UserError, flag, one_of
from ppoison.runtime.console import say_once
from ppoison.tracking import wandb_settings
from ppoison.tracking.base import Row, RunInfo, Tracker, tolerated
from ppoison.tracking.courier import Courier
from ppoison.tracking.wandb_run import FINISH_SECONDS, UPLOAD_SECONDS, Event, Run, client

__all__ = ["WandbTracker", "client", "logged_in"]

_PUBLIC_HOST = "api.wandb.ai"


def logged_in() -> bool:
    """Whether there are credentials for W&B's host, judged offline. A `default` line in .netrc is someone else's."""
    settings = client().setup().settings
    if settings.api_key or any(os.environ.get(name) for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE")):
        return True
    is_public = settings.base_url == client().Settings().base_url
    hosts = {urlsplit(settings.base_url).netloc, *[_PUBLIC_HOST] * is_public}
    for name in [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, UnicodeError, netrc.NetrcParseError):
            return any(entry[2] for host, entry in netrc.netrc(os.path.expanduser(name)).hosts.items() if host in hosts)
    return False


@cache
def _failures(server: str | None) -> list[str]:
    """This process's, so that a sweep waits for a server that is down once, and not in every job."""
    return []


@dataclass(kw_only=True)
class WandbTracker(Tracker):
    """One run a job. With no `mode`, it follows WANDB_MODE, and then whether there is a login.

    A run that does not reach the server is written offline, for `wandb sync`. With `log_model`, the victim and the
    copy are its artifacts.
    """

    project: str = "ppoison"
    entity: str | None = None
    group: str | None = None
    tags: Sequence[str] = ()
    mode: str | None = None
    log_model: bool = False

    def __post_init__(self) -> None:
        flag("log_model", self.log_model)
        one_of("mode", self.mode, ("online", "offline", "disabled", None))
        if self._asked != "disabled":
            wandb_settings.check(str(self.project), self._tags)

    @property
    def keeps_models(self) -> bool:
        return self.log_model and self._asked != "disabled"

    @property
    def _asked(self) -> str | None:
        return self.mode or wandb_settings.mode()

    @property
    def _tags(self) -> list[str]:
        return [str(tag) for tag in ([self.tags] if isinstance(self.tags, str) else self.tags or ())]

    @contextmanager
    def open(self, info: RunInfo) -> Iterator[None]:
        self._events: list[Event] = []
        self._tables: list[Event] = []
        self._courier: Courier | None = None
        self._local: Run | None = None
        self._failed, asked = _failures(os.environ.get("WANDB_BASE_URL")), self._asked
        self._folder = Path(os.environ.get("WANDB_DIR") or info.shared_folder).expanduser()
        self._arguments = wandb_settings.naming(info, self.entity, self.group, self._tags) | {
            "project": str(self.project),
            "config": dict(info.config),
            "dir": str(self._folder.absolute()),
            "uploads_models": self.log_model,
        }
        refused = False
        with tolerated("W&B"):
            _find_writable_folders(self._folder)
            mode = asked or client().setup().settings.mode  # `wandb offline` leaves its own in a settings file
            if mode == "online" and not logged_in():
                refused, mode = bool(asked), "offline"
            if mode == "online" and (asked or not self._failed):
                self._courier = Courier()
                self._courier.send(("start", self._arguments | {"mode": mode}))
            elif not refused:
                self._start_locally("offline" if mode == "online" else mode)
        if refused:
            raise UserError("W&B is set to online, but there is no login. Run `wandb login`, or go offline.")
        status = 1
        try:
            yield
            status = 0
        finally:
            self._close(status, asked=bool(asked))

    def write_point(self, stage: str, row: Row) -> None:
        self._record(("point", stage, dict(row)))

    def write_table(self, name: str, rows: Sequence[Row]) -> None:
        self._tables.append(("table", name, [dict(row) for row in rows]))  # it waits until the result is safe

    def write_picture(self, name: str, path: Path) -> None:
        self._record(("picture", name, str(path.absolute())))

    def write_chart(self, name: str, title: str, rows: Sequence[Row]) -> None:
        self._tables.append(("chart", name, title, [dict(row) for row in rows]))

    def write_model(self, name: str, path: Path, facts: Row) -> None:
        self._tables.append(("model", name, str(path.absolute()), dict(facts)))

    def write_summary(self, figures: Row) -> None:
        self._record(("summary", dict(figures)))

    def _record(self, event: Event) -> None:
        if self._courier:
            self._events.append(event)
            self._courier.send(event)
        elif self._local:
            with tolerated("W&B"):
                self._local.play(event)

    def _start_locally(self, mode: str) -> None:
        (run := Run()).play(("start", self._arguments | {"mode": mode}))
        self._local = run
        if mode == "offline":
            self.offline_run = Path(run.run.dir).parent
            runs = shlex.quote(str(self._folder / "wandb"))
            say_once(f"W&B is offline. To upload the runs: wandb login && wandb sync {runs}/offline-run-*")

    def _close(self, status: int, *, asked: bool) -> None:
        for event in (*self._tables, ("finish", status)):
            self._record(event)
        if not (courier := self._courier):
            return
        self._courier = None
        uploads = courier.started and any(event[0] == "model" for event in self._tables)
        seconds = UPLOAD_SECONDS if uploads else FINISH_SECONDS
        if not (reason := courier.close(0 if self._failed and not (courier.started and self._recovered) else seconds)):
            return
        if not self._failed:
            later = "Later jobs try again, without waiting." if asked else "This process now stays offline."
            say_once(f"Warning: a run did not reach W&B ({reason}), and is kept here. {later}")
        self._failed.append("late" if courier.started else "down")
        with tolerated("W&B"):
            self._start_locally("offline")
        for event in self._events:
            self._record(event)

    @property
    def _recovered(self) -> bool:
        """For a server that has just started a run: whether it was only down before, and never hung afterwards."""
        return "late" not in self._failed


def _find_writable_folders(shared: Path) -> None:
    """W&B stages tables and keeps logs under the home folder, which a cluster's nodes may not write to."""
    shared.mkdir(parents=True, exist_ok=True)
    for name, usual in {"DATA": "~/.local/share", "CACHE": "~/.cache", "CONFIG": "~/.config"}.items():
        try:
            folder = Path(os.environ.get(f"WANDB_{name}_DIR") or os.path.expanduser(f"{usual}/wandb"))
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            os.environ[f"WANDB_{name}_DIR"] = str(shared.absolute() / "wandb" / name.lower())
