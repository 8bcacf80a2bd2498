import numpy as np
import oracles
import pytest
import torch
import torch.nn.functional as F
from harness import ROOT
from hypothesis import given
from hypothesis import strategies as st
from networks import EXTRAS, residual
from torch import nn

from ppoison.defenses import MAD, IdentityMAD, ReverseSigmoid
from ppoison.defenses.distances import DISTANCES

REFERENCE = {k: torch.from_numpy(v) for k, v in np.load(ROOT / "tests/fixtures/reference_outputs.npz").items()}


def reference(classes):
    x, y, weight, bias = (REFERENCE[f"k{classes}_{name}"] for name in ("x", "y", "weight", "bias"))
    surrogate = nn.Linear(16, classes).double()
    surrogate.load_state_dict({"weight": weight, "bias": bias})
    return x, y, surrogate


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("jacobian", ["last", "full"])
@pytest.mark.parametrize(("norm", "eps"), [("l1", 0.3), ("l1", 0.9), ("l1", 1.5), ("l2", 0.5), ("kl", 0.2)])
def test_mad_matches_the_authors_code(classes, jacobian, norm, eps):
    x, y, surrogate = reference(classes)
    answers = MAD(surrogate, eps, norm=norm, jacobian=jacobian)(x, y)
    assert (answers - REFERENCE[f"k{classes}_mad_{norm}_{eps}"]).abs().max() < (1e-3 if norm == "kl" else 1e-6)


@pytest.mark.parametrize("classes", [10, 100])
def test_identity_and_reverse_sigmoid_match_the_authors_code(classes):
    x, y, surrogate = reference(classes)
    for name, defense in [
        ("mad_identity_l1_0.9", IdentityMAD(0.9)),
        ("mad_identity_l1_0.9", MAD(surrogate, 0.9, jacobian="identity")),
        ("reverse_sigmoid_0.5_0.2", ReverseSigmoid(eps=0.5, gamma=0.2)),
    ]:
        assert (defense(x, y) - REFERENCE[f"k{classes}_{name}"]).abs().max() < 1e-6


@pytest.mark.parametrize("jacobian", ["last", "full"])
@pytest.mark.parametrize("eps", [0.9, 2.0])
def test_mad_argmax_matches_the_authors_exhaustive_search(jacobian, eps):
    x, y, surrogate = reference(10)
    answers = MAD(surrogate, eps, jacobian=jacobian, keep_argmax=True)(x, y)
    assert (answers - REFERENCE[f"k10_mad_argmax_l1_{eps}"]).abs().max() < 1e-3


@pytest.mark.parametrize("jacobian", ["last", "full"])
def test_mad_argmax_is_no_worse_than_the_authors_greedy_search(jacobian):
    x, y, surrogate = reference(100)
    answers = MAD(surrogate, 2.0, jacobian=jacobian, keep_argmax=True)(x, y)
    for image, clean, ours, theirs in zip(x, y, answers, REFERENCE["k100_mad_argmax_l1_2.0"], strict=True):
        g = oracles.jacobian(surrogate, image, [surrogate.weight])
        assert oracles.objective(g, clean, ours) >= oracles.objective(g, clean, theirs) - 1e-3


@pytest.mark.parametrize("keep_argmax", [False, True])
@pytest.mark.parametrize("jacobian", ["last", "full"])
def test_mad_matches_an_explicit_jacobian(jacobian, keep_argmax):
    network, _, _ = residual()
    x, y = torch.randn(40, 2, 12, 12).double(), oracles.posteriors(40, 5, scale=1)
    parameters = [network.last.weight] if jacobian == "last" else None
    expected = [
        oracles.mad(oracles.jacobian(network, image, parameters), clean, 0.7, keep_argmax)
        for image, clean in zip(x, y, strict=True)
    ]
    answers = MAD(network, 0.7, jacobian=jacobian, keep_argmax=keep_argmax)(x, y)
    assert (answers - torch.stack(expected)).abs().max() < (1e-4 if keep_argmax else 1e-9)


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("frozen", [False, True])
def test_the_gram_matrix_is_right_for_any_layer(extra, frozen):
    from ppoison.defenses.mad_jacobian import logit_gram
    from ppoison.defenses.mad_objective import GramAngles

    network, x, y = residual(extra)
    g = torch.stack([oracles.jacobian(network, image) for image in x])
    network.requires_grad_(not frozen)
    with torch.inference_mode():
        x = x.clone()
        angles = GramAngles(y, network(x).softmax(1), logit_gram(network, x))
    torch.testing.assert_close(angles.gram, g @ g.mT)
    assert all(each.grad is None and each.requires_grad != frozen for each in network.parameters())


def test_float32_finds_the_best_vertex_behind_a_saturated_surrogate():
    logits = 25 * torch.randn(200, 10, generator=torch.Generator().manual_seed(0)).double()
    y, p = oracles.posteriors(200, 10), logits.softmax(1)
    chosen = MAD(nn.Identity(), 2.0)(logits.float(), y.float()).argmax(1)
    vertices = torch.eye(10).double() - p[:, None]
    top = p.argmax(1)
    vertices[range(200), top, top] = p.scatter(1, top[:, None], 0).sum(1)
    cosines = F.cosine_similarity(vertices / vertices.abs().amax(2, True), (y - p)[:, None], dim=2)
    representable = p.topk(2).values[:, 1] > 1e-17
    assert (cosines[range(200), chosen] - cosines.amin(1))[representable].max() < 1e-4


@given(
    classes=st.one_of(st.integers(2, 12), st.sampled_from([100, 1000])),
    eps=st.floats(0, 2.5),
    norm=st.sampled_from(list(DISTANCES)),
    seed=st.integers(0, 1000),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    keep_argmax=st.booleans(),
)
def test_answers_lie_in_the_simplex_and_within_eps(classes, eps, norm, seed, dtype, keep_argmax):
    torch.manual_seed(seed)
    surrogate, x = nn.Linear(4, classes).to(dtype), torch.randn(6, 4, dtype=dtype)
    defense = MAD(surrogate, eps, norm=norm, keep_argmax=keep_argmax)
    with torch.inference_mode():
        y = oracles.posteriors(6, classes, seed, dtype=dtype)
        y[0], y[1], y[2] = torch.eye(classes)[seed % classes], 1 / classes, surrogate(x).softmax(1)[2]
        answers = defense(x, y)
        assert torch.equal(answers, defense(x, y))
        assert torch.equal(MAD(surrogate, 0, norm=norm)(x, y), y)
    assert answers.dtype == dtype
    assert answers.min() >= 0
    assert (answers.sum(1) - 1).abs().max() < 1e-5
    assert DISTANCES[norm](y.double(), answers.double()).max() <= eps + 1e-5
