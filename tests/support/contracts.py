"""What each defense promises, and the inputs on which it is held to that."""

import oracles
import torch
from harness import ROOT
from omegaconf import OmegaConf
from torch import nn

from ppoison.wiring.config import part

# name: (the norm in which it stays within ε, keeps the top class, deterministic, has a strength)
PROMISES = {
    "none": ("l1", False, True, False),
    "mad": ("l1", False, True, True),
    "mad norm=l2": ("l2", False, True, True),
    "mad norm=kl": ("kl", False, True, True),
    "mad jacobian=full": ("l1", False, True, True),
    "mad_argmax": ("l1", True, True, True),
    "mad_argmax jacobian=full": ("l1", True, True, True),
    "mad_identity": ("l1", False, True, True),
    "mad_random": ("l1", False, False, True),
    "reverse_sigmoid": (None, False, True, True),
    "random_noise": (None, False, False, True),
    "dp_sgd": (None, False, True, True),
    "topk": (None, True, True, False),
    "top1": (None, True, True, False),
    "rounding": (None, False, True, False),
    "argmax": (None, True, True, False),
    "grad2": ("l1", False, True, True),
    "modelguard_w": ("l1", True, True, True),
    "modelguard_s": ("l1", True, False, True),
    "misinformation": (None, False, True, True),
}


def make(case, eps, classes, dtype=torch.float32):
    name, *options = case.split()
    node = OmegaConf.to_container(OmegaConf.load(ROOT / f"conf/defense/{name}.yaml"))
    node = node.get("defense", node) | dict(option.split("=") for option in options)
    torch.manual_seed(1)
    surrogate = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, classes)).to(dtype)
    return part(node, ("eps", "gamma", "strengths", "training", "audited")).build(surrogate=surrogate, eps=eps)


def queries(classes, dtype=torch.float32):
    """Ordinary posteriors, saturated ones, one-hot, uniform and a tie."""
    y = torch.cat([oracles.posteriors(8, classes, scale=scale, dtype=dtype) for scale in (0.01, 3, 200)])
    y[0], y[1], y[2] = torch.eye(classes)[-1], 1 / classes, torch.eye(classes)[-2:].mean(0)
    return torch.randn(len(y), 6, generator=torch.Generator().manual_seed(0)).to(dtype), y
