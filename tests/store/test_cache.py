import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from ppoison.errors import UserError
from ppoison.runtime.devices import claim, visible_gpus
from ppoison.store.cache import Cache
from ppoison.store.hashing import digest


class Builder:
    def __init__(self, seconds=0.0):
        self.calls, self.seconds = 0, seconds

    def __call__(self, workdir):
        self.calls += 1
        time.sleep(self.seconds)
        return {"values": torch.arange(50_000.0)}


def test_keys_follow_content():
    assert digest({"eps": 1, "b": [2.0]}) == digest({"b": (2,), "eps": 1.0})
    assert len({digest(each) for each in (torch.zeros(4), torch.zeros(2, 2), torch.zeros(4).int(), torch.ones(4))}) == 4


def test_many_jobs_build_once(tmp_path):
    build = Builder(0.2)
    with ThreadPoolExecutor(6) as pool:
        entries = list(pool.map(lambda _: Cache(tmp_path).fetch("stage", {"a": 1}, build), range(6)))
    assert build.calls == 1
    assert all(entry["values"][-1] == 49_999 and entry["format_version"] == 1 for entry in entries)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[:9999] + bytes([b[9999] ^ 1]) + b[10_000:],
        lambda b: b"text",
    ],
    ids=["empty", "cut", "one bit", "other"],
)
def test_a_corrupt_entry_is_reported_and_rebuilt(tmp_path, capsys, damage):
    build = Builder()
    Cache(tmp_path).fetch("stage", {}, build)
    (path,) = tmp_path.glob("stage/*.pt")
    path.write_bytes(damage(path.read_bytes()))
    assert torch.equal(Cache(tmp_path).fetch("stage", {}, build)["values"], torch.arange(50_000.0))
    assert build.calls == 2
    assert f"{path} is corrupt" in capsys.readouterr().err


def test_a_later_format_is_left_alone(tmp_path):
    Cache(tmp_path).fetch("stage", {}, Builder())
    (path,) = tmp_path.glob("stage/*.pt")
    torch.save({"format_version": 99}, path)
    with pytest.raises(UserError, match="upgrade ppoison"):
        Cache(tmp_path).fetch("stage", {}, Builder())
    assert torch.load(path) == {"format_version": 99}


def test_a_full_disk_leaves_nothing_half_written(tmp_path):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))  # writes now fail part of the way
    try:
        with pytest.raises(UserError, match=r"Cannot write .* Free some space"):
            Cache(tmp_path).fetch("stage", {}, Builder())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"] == []
    assert len(Cache(tmp_path).fetch("stage", {}, Builder())["values"]) == 50_000


def test_a_dead_jobs_lock_frees_itself(tmp_path):
    Cache(tmp_path).fetch("stage", {}, Builder())
    (path,) = tmp_path.glob("stage/*.pt")
    path.unlink()
    hold = f"""
import pathlib, time, ppoison.store.files
with ppoison.store.files.locked(pathlib.Path({str(path.with_suffix(".lock"))!r}), ""):
    print(flush=True)
    time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", hold], stdout=subprocess.PIPE) as holder, ThreadPoolExecutor() as pool:
        holder.stdout.readline()
        waiting = pool.submit(Cache(tmp_path).fetch, "stage", {}, Builder())
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        holder.kill()
        assert "values" in waiting.result(30)


def test_no_device_is_held_twice(tmp_path):
    def job(number):
        with claim(["0", "1", "GPU-a/b"], tmp_path) as index:
            (mine := tmp_path / f"using-{index}").mkdir()  # raises if another job is on it
            time.sleep(0.05)
            mine.rmdir()
            return index

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(job, range(24))) == {0, 1, 2}


def test_a_gpu_has_one_name_under_any_visibility(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 1")
    assert visible_gpus() == ["3", "1"]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert visible_gpus() == ["0", "1"]
