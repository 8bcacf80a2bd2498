"""Runs ppoison's commands as a user would, at sizes that take a second."""

import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from unittest import mock

import forkserver

ROOT = Path(__file__).parents[2]
SMALL = {
    "dataset.train_limit": 200,
    "dataset.test_limit": 101,
    "dataset.seed_size": 20,
    "dataset.budget": 100,
    "queries.count": 200,
    "outliers.count": 100,
    "victim.epochs": 2,
    "surrogate.epochs": 1,
    "attacker.epochs": 1,
    "attacker.round_epochs": 1,
    "honest.size": 20,
    "report": False,
}
SLURM = "hydra.launcher.gpus_per_node=null hydra.launcher.cpus_per_task=1 hydra.launcher.mem_gb=2"
OFFLINE = {"data.download": False, "logger": "csv"}


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    folder: Path

    def read(self, name):
        paths = sorted(self.folder.rglob(name), key=lambda path: path.parent.name.zfill(6))
        return [json.loads(path.read_text()) for path in paths]

    @property
    def results(self):
        return self.read("result.json")

    @property
    def result(self):
        (result,) = self.results
        return result

    @property
    def built(self):
        """The stages that were not found in the cache."""
        return [name for job in self.read("job.json") for name, event in job["stages"].items() if event["built"]]


class Project:
    """A working folder. Each command gets its own outputs, and all share the cache."""

    def __init__(self, folder):
        self.folder, self.count = folder, 0

    def arguments(self, line, small=True):
        words = line.split() if isinstance(line, str) else list(line)
        given = {word.partition("=")[0].lstrip("+") for word in words}
        self.count += 1
        outputs = self.folder / f"outputs{self.count}"
        defaults = {**OFFLINE, **(SMALL if small else {}), "paths.outputs": outputs}
        if given & {"queries", "dataset"}:
            defaults = {key: value for key, value in defaults.items() if not key.endswith(".count")}
        return [*words, *(f"{key}={value}" for key, value in defaults.items() if key not in given)], outputs

    def run(self, line="", *, command="run", small=True, ok=True):
        """In this process, which saves the imports."""
        arguments, outputs = self.arguments(line, small)
        module = import_module(f"ppoison.{command}")
        config = "config" if command == "run" else command
        return self._checked(
            call(getattr(module, "main", lambda: module.cli.main(module.task, config)), arguments, outputs), ok
        )

    def fork(self, line="", *, command="run", small=True, ok=True, env=None):
        """In a process of its own, in which torch and Lightning are imported already. One runs at a time."""
        arguments, outputs = self.arguments(line, small)
        done = forkserver.python("-m", f"ppoison.{command}", *arguments, cwd=self.folder, env=env)
        return self._checked(Outcome(done.returncode, done.stdout, done.stderr, outputs), ok)

    def spawn(self, line="", *, command="run", prefix=(), small=True, ok=True, python=sys.executable, env=None):
        """In a fresh interpreter, whose imports take several seconds."""
        arguments, outputs = self.arguments(line, small)
        done = subprocess.run(
            [*prefix, python, "-m", f"ppoison.{command}", *arguments],
            cwd=self.folder,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            timeout=900,
        )
        return self._checked(Outcome(done.returncode, done.stdout, done.stderr, outputs), ok)

    def refused(self, line, **options):
        """The message of a command that must stop before any training."""
        outcome = self.run(line, ok=False, **options)
        assert not list(self.folder.glob("cache/victim/*"))
        assert "Traceback" not in outcome.err
        return outcome.err

    def _checked(self, outcome, ok):
        assert (outcome.code == 0) == ok, outcome.err
        return outcome


def call(main, arguments, folder=None):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with mock.patch.object(sys, "argv", ["ppoison", *map(str, arguments)]), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as error:
            code = error.code
    return Outcome(code, out.getvalue(), err.getvalue(), folder)


def wandb_runs(folder):
    """The summaries of the offline runs under `folder`, as W&B's own reader gives them."""
    return [json.loads(inspect_run(path, "--summary")) for path in sorted(folder.rglob("run-*.wandb"))]


def inspect_run(path, *flags):
    """What `wandb leet inspect` prints, from the program that it would start."""
    from wandb.util import get_core_path

    command = [get_core_path(), "leet", "inspect", "--no-observability", *flags, "--json"]
    command += ["--run-file", str(path := Path(path).resolve()), str(path.parents[1])]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
