"""GPUs, SLURM and other systems, as far as they can be played on a CPU."""

import ast
import gc
import os
import weakref
from types import SimpleNamespace

import pytest
import torch
from harness import ROOT, call

from ppoison import selfcheck
from ppoison.errors import UserError
from ppoison.models import Learner
from ppoison.runtime import devices, slurm
from ppoison.wiring.launch import ranks


def gpus(monkeypatch, count):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)


def fail(error):
    def raising(*args, **kwargs):
        raise error

    return raising


def test_no_finished_learner_outlives_its_training(project, monkeypatch):
    made, alive, start = [], [], Learner.on_train_epoch_start

    def spy(self):
        alive.append(sum(each() not in (None, self) for each in made))
        made.append(weakref.ref(self))
        start(self)

    monkeypatch.setattr(Learner, "on_train_epoch_start", spy)
    gc.disable()
    try:
        project.run("attack=jbda victim.epochs=1")
        assert (alive, [each() for each in made]) == ([0] * 5, [None] * 5)
    finally:
        gc.enable()


def test_an_old_driver_or_card_gets_a_remedy(project, monkeypatch):
    gpus(monkeypatch, 1)
    monkeypatch.setattr(torch.cuda, "init", fail(RuntimeError("The NVIDIA driver on your system is too old. Please")))
    error = project.refused("")
    assert "driver on your system is too old" in error
    assert "trainer.accelerator=cpu" in error
    monkeypatch.setattr(torch, "ones", fail(RuntimeError("CUDA error: no kernel image is available\nmore")))
    with pytest.raises(UserError, match=r"no kernel image.*pip install"):
        devices.check_usable(torch.device("cuda", 0))


def test_running_out_of_memory_names_the_batch_size(project, monkeypatch):
    monkeypatch.setattr("ppoison.models.Attacker.loss", fail(torch.OutOfMemoryError("CUDA out of memory.")))
    assert "Lower attacker.batch_size, which is 64" in project.run(ok=False).err


def test_two_allocations_do_not_lock_each_others_gpu_0(monkeypatch):
    gpus(monkeypatch, 1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    names = []
    for uuid in "ab":
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index, uuid=uuid: SimpleNamespace(uuid=uuid))
        names += devices.visible_gpus()
    assert names == ["GPU-a", "GPU-b"]


@pytest.mark.parametrize(("visible", "device"), [(1, [0]), (4, [2]), (0, 1)], ids=["gpus-per-task", "shared", "cpu"])
def test_a_slurm_task_finds_its_own_device_and_cpus(monkeypatch, visible, device):
    step = {
        "STEP_ID": 0,
        "STEP_NUM_TASKS": 11,
        "STEP_TASKS_PER_NODE": "4(x2),3",
        "NODEID": 2,
        "LOCALID": 2,
        "CPUS_ON_NODE": 24,
    }
    os.environ.pop("SLURM_CPUS_PER_TASK", None)
    os.environ.update({f"SLURM_{name}": str(value) for name, value in step.items()})
    gpus(monkeypatch, visible)
    assert (ranks.own_device({"accelerator": "auto", "devices": "auto"}), slurm.cpus()) == (device, 8)


def test_gloo_gets_a_hint_where_the_host_is_loopback(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    for address, hinted in [("127.0.1.1", True), ("192.0.2.7", False)]:
        monkeypatch.setattr(ranks.socket, "gethostbyname", lambda name, address=address: address)
        assert ("GLOO_SOCKET_IFNAME" in (ranks.gloo_hint() or "")) == hinted


def test_no_module_needs_posix_to_be_imported():
    for path in (ROOT / "ppoison").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            names = (
                [each.name for each in node.names] if isinstance(node, ast.Import) else [getattr(node, "module", "")]
            )
            assert not {"resource", "fcntl", "pwd", "grp", "termios", "posix"} & set(names), path


@pytest.mark.slow
def test_the_self_check_passes_on_a_cpu_and_shows_a_fault(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setattr("ppoison.defenses.TopK.perturb", lambda self, x, y: y * torch.nan)
    outcome = call(selfcheck.main, ["--device", "cpu", "--ranks", "2"])
    rows = dict(line.split()[:2] for line in outcome.out.splitlines()[3:])
    assert (outcome.code, rows.pop("defense=topk")) == (1, "FAILED")
    assert set(rows.values()) == {"ok"}, outcome.out
    assert {"defense=tripwire", "thief=unmix", "resume", "DDP"} < rows.keys()
