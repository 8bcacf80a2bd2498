"""Slow, literal versions of the maths, for the fast ones to be held to."""

import itertools

import torch


def jacobian(network, image, parameters=None):
    """G (K×D) of the log-posterior for one image, by K backward passes."""
    parameters = list(parameters or network.parameters())
    log_posterior = network(image[None]).log_softmax(1)[0]
    rows = [
        torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True) for entry in log_posterior
    ]
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def objective(g, y, candidates):
    """Equation 4, for each candidate."""
    poisoned, clean = candidates @ g, y @ g
    return (poisoned / poisoned.norm(dim=-1, keepdim=True) - clean / clean.norm()).square().sum(-1)


def vertices(y, keep_argmax):
    if not keep_argmax:
        return torch.eye(len(y), dtype=y.dtype)
    sets = torch.tensor([s for s in itertools.product([0, 1], repeat=len(y)) if s[y.argmax()]], dtype=y.dtype)
    return sets / sets.sum(1, keepdim=True)


def mad(g, y, eps, keep_argmax=False):
    candidates = vertices(y, keep_argmax)
    best = candidates[objective(g, y, candidates).argmax()]
    alpha = min(1, eps / (y - best).abs().sum())
    return (1 - alpha) * y + alpha * best


def posteriors(rows, classes, seed=0, scale=3.0, dtype=torch.float64):
    logits = torch.randn(rows, classes, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (scale * logits).softmax(1).to(dtype)
