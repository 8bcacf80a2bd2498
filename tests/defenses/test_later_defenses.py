import io

import numpy as np
import oracles
import pytest
import torch
from networks import residual
from scipy.optimize import linprog
from torch import nn

from ppoison import DefendedModel
from ppoison.benchmarks.baselines import literal_mad, modelguard_lp
from ppoison.defenses import GRAD2, MAD, ModelGuardS, ModelGuardW


def lp_optimum(costs, y, eps, margin=None):
    """The least costs·ỹ, over ỹ and bounds t ≥ |ỹ − y|."""
    eye, zero, ones = np.eye(len(y)), np.zeros(len(y)), np.ones(len(y))
    rows, limits = [np.hstack([eye, -eye]), np.hstack([-eye, -eye]), [np.r_[zero, ones]]], [y, -y, [eps]]
    if margin:
        rows.append(np.delete(np.hstack([eye - eye[y.argmax()], 0 * eye]), y.argmax(), 0))
        limits.append(-margin * ones[1:])
    tight = {"primal_feasibility_tolerance": 1e-10}
    solution = linprog(np.r_[costs, zero], np.vstack(rows), np.hstack(limits), [np.r_[ones, zero]], [1], options=tight)
    assert solution.success
    return solution.fun


def cases(classes, dtype):
    return torch.cat([oracles.posteriors(4, classes, seed, scale, dtype) for seed, scale in enumerate((0.2, 1, 3, 10))])


@pytest.mark.parametrize("classes", [3, 10, 100])
@pytest.mark.parametrize("eps", [0.05, 0.5, 1.2, 2.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_modelguard_w_reaches_the_lp_optimum(classes, eps, dtype):
    y = cases(classes, dtype)
    for clean, answer in zip(y.double().numpy(), ModelGuardW(eps)(y, y).double().numpy(), strict=True):
        costs = np.log(clean + 1e-6)
        assert costs @ answer == pytest.approx(lp_optimum(costs, clean, eps, 1e-4), abs=1e-4)
        assert answer[clean.argmax()] - np.delete(answer, clean.argmax()).max() >= 1e-4 - 1e-7


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("eps", [0.05, 0.5, 1.2, 2.0])
def test_grad2_reaches_the_lp_optimum(classes, eps):
    surrogate = nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, classes)).double()
    x, y = torch.randn(16, 5).double(), cases(classes, torch.float64)
    for image, clean, answer in zip(x, y.numpy(), GRAD2(surrogate, eps)(x, y).numpy(), strict=True):
        gains = oracles.jacobian(surrogate, image).sum(1).numpy()
        assert -gains @ answer == pytest.approx(lp_optimum(-gains, clean, eps), abs=1e-4)


@pytest.mark.parametrize("extra", ["known", "group norm", "attention"])
def test_grad2s_gains_match_an_explicit_jacobian(extra):
    network, x, _ = residual(extra)
    expected = torch.stack([oracles.jacobian(network, image).sum(1) for image in x])
    with torch.inference_mode():
        torch.testing.assert_close(GRAD2(network).gains(x.clone()), expected)


def test_the_benchmarks_baselines_solve_the_same_problems():
    network, x, y = residual()
    torch.testing.assert_close(literal_mad(network, [network.last.weight], x, y, 0.5), MAD(network, 0.5)(x, y))
    for clean, answer in zip(y.numpy(), ModelGuardW(0.5)(x, y).numpy(), strict=True):
        assert modelguard_lp(clean, 0.5) == pytest.approx(answer, abs=1e-5)


def one_by_one(y, eps):
    centroids, answers = [], []
    for row in y:
        near = [each for each in centroids if each.argmax() == row.argmax() and (each - row).abs().sum() <= eps]
        centroids += [] if near else [row]
        answers.append(near[0] if near else row)
    return torch.stack(answers)


@pytest.mark.parametrize("size", [1, 7, 64, 200])
def test_modelguard_s_does_not_depend_on_batching(size):
    y, defense = oracles.posteriors(200, 4, scale=1.5), ModelGuardS(0.3)
    answers = torch.cat([defense(batch, batch) for batch in y.split(size)])
    assert torch.equal(answers, one_by_one(y, 0.3))
    assert 4 < len(answers.unique(dim=0)) < 100


def test_modelguard_s_survives_saving_and_loading():
    logits, file = 1.5 * torch.randn(200, 4), io.BytesIO()
    first, second, blank = (DefendedModel(nn.Identity(), ModelGuardS(0.3)) for _ in range(3))
    with torch.inference_mode():
        first(logits[:100])
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    expected = first(logits[100:])
    assert torch.equal(second(logits[100:]), expected)
    assert not torch.equal(blank(logits[100:]), expected)
