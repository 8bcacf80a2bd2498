"""Hands a run's events to the process that talks to W&B's server, and never waits long for it."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from ppoison.runtime.console import say_once
from ppoison.tracking import wandb_run
from ppoison.tracking.wandb_run import DELIVERED, Event


class Courier:
    def __init__(self) -> None:
        environment = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", wandb_run.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,
        )
        self.started, self._last_word = False, "no answer in time"
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, event: Event) -> None:
        self._events.put(event)

    def close(self, seconds: float) -> str | None:
        """Wait that long for a finished run to arrive, and end the process. It gives the reason, if it did not."""
        try:
            self._listener.join(seconds)
        finally:
            with suppress(OSError):
                if sys.platform == "win32":
                    self._process.kill()
                else:
                    os.killpg(self._process.pid, signal.SIGKILL)  # with the service that it started
            self._process.wait()
        return None if self._last_word == DELIVERED else self._last_word

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            while True:
                pickle.dump(event := self._events.get(), pipe)
                pipe.flush()
                if event[0] == "finish":
                    return

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in (each.decode(errors="replace").strip() for each in pipe):
                if not line.startswith("started "):
                    self._last_word = line
                    return
                self.started = True
                say_once(f"W&B: {line.partition(' ')[2]}")
