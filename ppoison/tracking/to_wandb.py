"""Tracking in Weights & Biases, which never prompts: with no login it goes offline."""

import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ppoison.errors import UserError, one_of
from ppoison.runtime.console import say_once
from ppoison.tracking.base import Row, RunInfo, Tracker


def client() -> ModuleType:
    """The wandb package, which takes a second to import."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def logged_in() -> bool:
    """Whether W&B would find credentials, judged without touching the network."""
    settings = client().setup().settings
    if settings.api_key or any(os.environ.get(name) for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE")):
        return True
    from wandb.sdk.lib.wbauth import read_netrc_auth  # it knows the hosts under which older logins lie

    return read_netrc_auth(host=settings.base_url) is not None


@dataclass(kw_only=True)
class WandbTracker(Tracker):
    """One run a job. With no `mode`, it follows WANDB_MODE, and then whether there is a login."""

    project: str = "ppoison"
    entity: str | None = None
    group: str | None = None
    tags: Sequence[str] = ()
    mode: str | None = None

    def __post_init__(self) -> None:
        one_of("mode", self.mode, ("online", "offline", "disabled", None))

    @contextmanager
    def open(self, info: RunInfo) -> Iterator[None]:
        self._wandb = wandb = client()
        mode = self._mode()
        if mode == "offline":
            runs = shlex.quote(str(info.shared_folder / "wandb"))
            say_once(f"W&B is offline. To upload the runs: wandb login && wandb sync {runs}/offline-run-*")
        info.shared_folder.mkdir(parents=True, exist_ok=True)
        try:
            self._run = wandb.init(
                project=str(self.project),
                entity=self.entity,
                name=info.name,
                group=str(self.group or info.group),
                job_type=info.job_type,
                tags=[str(tag) for tag in ([self.tags] if isinstance(self.tags, str) else self.tags)],
                config=dict(info.config),
                dir=info.shared_folder,
                mode=mode,
                reinit="create_new",
                settings=wandb.Settings(silent=True, console="off"),
            )
        except wandb.errors.Error as error:
            raise UserError(f"W&B did not start ({error}). Use logger.mode=offline or logger=csv.") from error
        if mode == "online":
            say_once(f"W&B: {self._run.project_url}")
        status = 1
        try:
            yield
            status = 0
        finally:
            self._run.finish(exit_code=status)

    def _mode(self) -> str:
        mode = self.mode or os.environ.get("WANDB_MODE")
        if mode is None:  # `wandb offline` and `wandb disabled` leave theirs in a settings file
            mode = self._wandb.setup().settings.mode
            return "offline" if mode == "online" and not logged_in() else mode
        if mode == "online" and not logged_in():
            raise UserError("W&B is set to online, but there is no login. Run `wandb login`, or go offline.")
        return mode

    def write_point(self, stage: str, row: Row) -> None:
        axis = f"{stage}/{next(iter(row))}"
        if stage not in self._written:
            self._written[stage] = 0
            self._run.define_metric(f"{stage}/*", step_metric=axis)
        self._run.log({f"{stage}/{name}": each for name, each in row.items()})

    def write_table(self, name: str, rows: Sequence[Row]) -> None:
        def cell(value: Any) -> Any:
            from PIL import Image

            is_image = hasattr(value, "shape")
            return (
                self._wandb.Image(Image.fromarray(value[..., 0] if value.shape[2] == 1 else value))
                if is_image
                else value
            )

        columns = list(dict.fromkeys(key for row in rows for key in row))
        data = [[cell(row.get(column)) for column in columns] for row in rows]
        self._run.log({name: self._wandb.Table(columns=columns, data=data, allow_mixed_types=True)})

    def write_picture(self, name: str, path: Path) -> None:
        self._run.log({name: self._wandb.Image(str(path))})

    def write_summary(self, figures: Row) -> None:
        self._run.summary.update(dict(figures))
