"""Several jobs on one GPU."""

import time
from contextlib import ExitStack

import pytest
import torch

from ppoison.runtime.devices import claim, default_workers


@pytest.fixture
def take(tmp_path, monkeypatch):
    """Claims room for a job, and keeps it. It gives the GPU, or None where the job would wait."""

    def waits(seconds):
        raise InterruptedError

    def take(jobs_per_gpu):
        try:
            return held.enter_context(claim(["a", "b"], tmp_path, jobs_per_gpu=jobs_per_gpu))
        except InterruptedError:
            return None

    monkeypatch.setattr(time, "sleep", waits)
    with ExitStack() as held:
        yield take


@pytest.mark.parametrize("jobs", [1, 3, 16])
def test_jobs_spread_over_the_gpus_until_each_is_full(take, jobs):
    assert [take(jobs) for _ in range(2 * jobs + 1)] == [0, 1] * jobs + [None]


def test_a_job_that_wants_a_whole_gpu_meets_no_other(take):
    assert [take(1), take(4), take(4), take(1)] == [0, 1, 1, None]


def test_the_launcher_starts_a_worker_for_each_share(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert (default_workers(), default_workers(3)) == (2, 6)
