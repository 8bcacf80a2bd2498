import pytest

from ppoison.runtime import memory

JOB = "slurm/uid_0/job_7"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (f"0::/{JOB}/step_0/task_0", {f"{JOB}/memory.max": 1000, f"{JOB}/step_0/task_0/memory.max": "max"}),
        (f"0::/{JOB}/step_0", {f"{JOB}/memory.max": 5000, f"{JOB}/step_0/memory.max": 1000, "other/memory.max": 1}),
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
            {f"memory/{JOB}/memory.limit_in_bytes": 1000, "memory/other/memory.limit_in_bytes": 1},
        ),
        ("0::/docker/unseen", {"memory.max": 1000}),  # a container sees its own group as the root
        ("", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_the_limit_is_the_least_of_the_groups_around_the_process(tmp_path, monkeypatch, membership, limits):
    for name, value in {**limits, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.limit() == 1000
