"""Numbers that would differ on a GPU. Its switches and generators can be watched without one."""

import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from ppoison.api.server import Server
from ppoison.defenses import NoDefense, RandomMAD, RandomNoise
from ppoison.defenses.precision import full_float32
from ppoison.store.hashing import derive_seed, seeded

SWITCHES = """
import torch
from torch.backends import cuda, cudnn, mkldnn
from ppoison.defenses.precision import full_float32

def read():
    found = [each.fp32_precision for each in (cudnn.conv, cudnn.rnn, cuda.matmul, mkldnn.matmul)]
    for old in ("cudnn.allow_tf32", "cuda.matmul.allow_tf32", "torch.get_float32_matmul_precision()"):
        try:
            found.append(eval(old))
        except RuntimeError:
            found.append("raises")
    return found

for choice in (
    "",
    "cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('medium')",
    "cudnn.allow_tf32 = False",
    "cudnn.conv.fp32_precision = 'tf32'",
):
    exec(choice)
    before = read()
    with full_float32():
        assert "tf32" not in read()[:3] and "raises" not in read(), (choice, read())
    assert read() == before, (choice, before, read())
"""


@pytest.mark.slow
def test_however_a_program_chose_tf32_it_gets_its_choice_back():
    done = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_tf32_is_off_for_answers_until_the_last_caller_leaves():
    victim, seen = nn.Linear(2, 2), []
    victim.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.allow_tf32))
    Server(victim, NoDefense()).respond(torch.rand(1, 2))
    first, second = full_float32(), full_float32()
    for step in (
        first.__enter__,
        second.__enter__,
        *(lambda c=c: c.__exit__(None, None, None) for c in (first, second)),
    ):
        step()
        seen.append(torch.backends.cudnn.allow_tf32)
    assert seen == [False, False, False, False, True]


@pytest.mark.parametrize("defense", [RandomNoise(), RandomMAD()])
def test_a_random_defense_draws_on_the_cpu_whatever_the_device(defense):
    class Draws(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            output = func(*args, **(kwargs or {}))
            if "rand" in func.__name__:
                devices.append(output.device.type)
            return output

    devices, y = [], torch.empty(4, 3, device="meta")
    with Draws():
        assert defense(y, y).is_meta
    assert devices == ["cpu"]


def test_seeding_a_block_leaves_no_seed_waiting_for_cuda_and_restores_its_generators():
    with mock.patch.object(torch.cuda, "manual_seed_all") as waiting, seeded(1):
        assert torch.initial_seed() == derive_seed(1)
    waiting.assert_not_called()
    gpu = torch.Generator().manual_seed(7)
    before = gpu.get_state()
    with mock.patch.multiple(torch.cuda, is_initialized=lambda: True, default_generators=(gpu,)), seeded(1):
        assert gpu.initial_seed() == derive_seed(1)
    assert torch.equal(gpu.get_state(), before)
