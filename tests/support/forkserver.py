"""Starts Python programs from a process that has imported torch and Lightning already, which saves seconds each time.

A program gets a process, a folder and an environment of its own, and imports ppoison itself. It cannot change what the
libraries read as they are imported, such as OMP_NUM_THREADS.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

TIMEOUT = 900  # seconds


def python(*arguments, cwd=".", env=None):
    """Run `python -m MODULE ...` or `python -c CODE`, and give what subprocess.run would. `env` adds variables."""
    env = {**os.environ, **(env or {})}
    if sys.platform != "linux":  # elsewhere, torch does not survive a fork
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL, "timeout": TIMEOUT}
        return subprocess.run([sys.executable, *arguments], cwd=cwd, env=env, **options)
    server = _server()
    with tempfile.TemporaryDirectory() as streams:
        print(json.dumps([arguments, os.path.abspath(cwd), env, streams]), file=server.stdin, flush=True)
        code = int(server.stdout.readline())
        return subprocess.CompletedProcess(arguments, code, *(Path(streams, name).read_text() for name in "12"))


@cache
def _server():
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen([sys.executable, "-P", __file__], cwd=Path(__file__).parent, env=env, **pipes)
    atexit.register(server.communicate)  # waiting for it also adds its CPU time to the tests'
    return server


def _serve():
    """Fork for each request, and answer with the exit status. It returns only in a child, with that request."""
    gc.disable()
    import hydra  # noqa: F401
    import pytorch_lightning  # noqa: F401

    gc.freeze()
    gc.enable()
    while line := sys.stdin.readline():
        if not (child := os.fork()):
            return json.loads(line)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    os._exit(0)


def _become(arguments, cwd, env, streams):
    signal.alarm(TIMEOUT)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream in (1, 2):
        os.dup2(os.open(f"{streams}/{stream}", os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    if hub := sys.modules.get("huggingface_hub.constants"):
        hub.HF_HUB_OFFLINE, hub.HF_HUB_CACHE = "HF_HUB_OFFLINE" in env, env.get("HF_HUB_CACHE", hub.HF_HUB_CACHE)
    sys.path[:0] = [cwd, *filter(None, env.get("PYTHONPATH", "").split(os.pathsep))]
    flag, program, *sys.argv[1:] = arguments
    if flag == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})


if __name__ == "__main__":
    _become(*_serve())
