"""Plays a job's events into a W&B run. As a program, it is the courier that takes them to a server.

The courier is a process of its own, since that is the only way to bound every wait inside W&B's client.
"""

import os
import pickle
import sys
from types import ModuleType
from typing import Any

# ("start", arguments of wandb.init), ("point", stage, row), ("table", name, rows), ("picture", name, path),
# ("chart", name, title, rows), ("model", name, path, facts), ("summary", figures) and ("finish", exit code).
Event = tuple[Any, ...]

FINISH_SECONDS = 15
UPLOAD_SECONDS = 600  # in its place, for a run that has started and has networks to upload
_OFFLINE_SECONDS = 120  # a run that gives up here has nowhere else to go, and only a busy machine can delay it
DELIVERED = "delivered"


def client() -> ModuleType:
    """The wandb package, which takes a second to import."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


class Run:
    def __init__(self) -> None:
        self.wandb, self.axes = client(), set[str]()

    def play(self, event: Event) -> None:
        getattr(self, f"_{event[0]}")(*event[1:])

    def _start(self, arguments: dict[str, Any]) -> None:
        seconds = FINISH_SECONDS if arguments["mode"] == "online" else _OFFLINE_SECONDS
        arguments = dict(arguments)
        to_finish = UPLOAD_SECONDS if arguments.pop("uploads_models", False) else seconds
        waits = {"init_timeout": seconds, "finish_timeout": to_finish, "finish_timeout_raises": True}
        settings = self.wandb.Settings(silent=True, console="off", **waits)
        if arguments.pop("one_of_many", False):
            # Under an agent, W&B would give every job the agent's id and parameters, whatever init is told.
            shared = self.wandb.setup().settings
            shared.sweep_id = shared.sweep_param_path = shared.resume = None
            shared.launch = False
        self.run = self.wandb.init(reinit="create_new", settings=settings, **arguments)

    def _point(self, stage: str, row: dict[str, Any]) -> None:
        if stage not in self.axes:
            self.axes.add(stage)
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/{next(iter(row))}")
        self.run.log({f"{stage}/{name}": value for name, value in row.items()})

    def _table(self, name: str, rows: list[dict[str, Any]]) -> None:
        self.run.log({name: self._as_table(rows)})

    def _chart(self, name: str, title: str, rows: list[dict[str, Any]]) -> None:
        # Of W&B's presets, the scatter plot is the one whose tooltip shows a point's own row.
        x, y, *_ = rows[0]
        self.run.log({name: self.wandb.plot.scatter(self._as_table(rows), x, y, title=title, split_table=True)})

    def _model(self, name: str, path: str, facts: dict[str, Any]) -> None:
        stem, suffix = os.path.splitext(os.path.basename(path))
        artifact = self.wandb.Artifact(stem, type="model", metadata=facts)
        artifact.add_file(path, name + suffix, skip_cache=True, policy="immutable")  # or each job would stage a copy
        self.run.log_artifact(artifact)
        self.run.summary[f"{name}_artifact"] = stem

    def _as_table(self, rows: list[dict[str, Any]]) -> Any:
        from PIL import Image

        def cell(value: Any) -> Any:
            if not hasattr(value, "shape"):
                return value
            return self.wandb.Image(Image.fromarray(value[..., 0] if value.shape[2] == 1 else value))

        columns = list(dict.fromkeys(key for row in rows for key in row))
        data = [[cell(row.get(column)) for column in columns] for row in rows]
        return self.wandb.Table(columns=columns, data=data, allow_mixed_types=True)

    def _picture(self, name: str, path: str) -> None:
        self.run.log({name: self.wandb.Image(path)})

    def _summary(self, figures: dict[str, Any]) -> None:
        self.run.summary.update(figures)

    def _finish(self, status: int) -> None:
        self.run.finish(exit_code=status)


def _deliver() -> None:
    """Events come in on stdin. The run's address goes out, then `DELIVERED` or what went wrong."""
    answers, sys.stdout = sys.stdout, sys.stderr
    try:
        run = Run()
        run.play(pickle.load(sys.stdin.buffer))
        print(f"started {run.run.project_url}", file=answers, flush=True)
        while (event := pickle.load(sys.stdin.buffer))[0] != "finish":
            run.play(event)
        run.play(event)
        print(DELIVERED, file=answers, flush=True)
    except Exception as error:
        print(" ".join(f"{type(error).__name__}: {error}".split())[:200], file=answers, flush=True)
    os._exit(0)  # W&B's own teardown can wait for ever; its service ends with this process


if __name__ == "__main__":
    _deliver()
