"""Small networks with every kind of layer that a Jacobian must handle."""

import oracles
import torch
from torch import nn


class Residual(nn.Module):
    def __init__(self, extra=None):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(2, 4, 3, stride=2, padding=1), nn.BatchNorm2d(4), nn.ReLU(True))
        self.branch = nn.Sequential(nn.Conv2d(4, 4, 3, padding=2, dilation=2, bias=False), nn.BatchNorm2d(4))
        self.extra = extra or nn.Identity()
        self.head = nn.Sequential(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(36, 8), nn.BatchNorm1d(8), nn.Tanh())
        self.last = nn.Linear(8, 5)

    def forward(self, x):
        x = self.stem(x)
        out = self.branch(x)
        out += x
        return self.last(self.head(self.extra(out.relu())))


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(4, 4, 1)
        self.unused = nn.Linear(2, 2)

    def forward(self, x):
        return self.conv(self.conv(x).tanh())


class Tied(Twice):
    def forward(self, x):
        return self.conv(x) * self.conv.bias[:, None, None]


class SequenceFirst(nn.Module):
    """Its first axis is as long as the rest of the batch, but is not the batch."""

    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(36, 36)

    def forward(self, x):
        return self.mix(x.flatten(2).transpose(0, 1)).transpose(0, 1).reshape(x.shape)


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(36, 2, 8, batch_first=True)

    def forward(self, x):
        return self.layer(x.flatten(2)).reshape(x.shape)


class ThroughNumpy(nn.Module):
    class Double(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return 2 * x

        @staticmethod
        def backward(ctx, gradient):
            return torch.from_numpy(2 * gradient.numpy())

    def forward(self, x):
        return self.Double.apply(x)


EXTRAS = {
    "known": nn.Identity,
    "group norm": lambda: nn.GroupNorm(2, 4),
    "grouped conv": lambda: nn.Conv2d(4, 4, 3, padding="same", groups=2),
    "reflected conv": lambda: nn.Conv2d(4, 4, 3, padding=1, padding_mode="reflect"),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 1)),
    "twice": Twice,
    "tied": Tied,
    "sequence first": SequenceFirst,
    "attention": Attention,
    "numpy backward": ThroughNumpy,
}


def residual(extra="known"):
    torch.manual_seed(0)
    network = Residual(EXTRAS[extra]()).double()
    for module in network.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            for tensor in (module.weight, module.bias, module.running_mean, module.running_var):
                nn.init.uniform_(tensor, 0.5, 1.5)
    return network.eval(), torch.rand(5, 2, 12, 12).double(), oracles.posteriors(5, 5)
