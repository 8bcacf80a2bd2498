"""The built-in architectures, for small images. Those for 224×224 come from torchvision."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn


def lenet(num_classes: int, in_channels: int = 1, image_size: tuple[int, int] = (28, 28)) -> nn.Module:
    """The paper's LeNet. Pooling before the ReLU gives the same function for less work."""
    height, width = (((side - 4) // 2 - 4) // 2 for side in image_size)
    return nn.Sequential(
        OrderedDict(
            conv1=nn.Conv2d(in_channels, 20, 5),
            pool1=nn.MaxPool2d(2),
            relu1=nn.ReLU(),
            conv2=nn.Conv2d(20, 50, 5),
            pool2=nn.MaxPool2d(2),
            relu2=nn.ReLU(),
            flatten=nn.Flatten(),
            fc1=nn.Linear(50 * max(1, height) * max(1, width), 500),
            relu3=nn.ReLU(),
            fc2=nn.Linear(500, num_classes),
        )
    )


def small_cnn(num_classes: int, in_channels: int = 3, width: int = 16) -> nn.Module:
    """Three convolutions, which train on a CPU and take any image size."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((in_channels, width), (width, 2 * width), (2 * width, 4 * width)):
        layers += [*_conv_bn(inputs, outputs), nn.MaxPool2d(2), nn.ReLU()]
    return nn.Sequential(*layers, _Quadrants(), nn.Flatten(), nn.Linear(16 * width, num_classes))


def cnn6(num_classes: int, in_channels: int = 3, width: int = 32) -> nn.Module:
    """Six convolutions for 32×32, every other one with stride 2. A CPU trains it five times as fast as a ResNet-20."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((in_channels, width), (width, 2 * width), (2 * width, 4 * width)):
        layers += [*_conv_bn(inputs, outputs, stride=2), nn.ReLU(), *_conv_bn(outputs, outputs), nn.ReLU()]
    return _classifier(layers, 4 * width, num_classes)


def vgg16_32(num_classes: int, in_channels: int = 3) -> nn.Module:
    """VGG16 with BatchNorm for 32×32: thirteen convolutions and one linear layer."""
    layers: list[nn.Module] = []
    for width, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            layers += [*_conv_bn(in_channels, width), nn.ReLU()]
            in_channels = width
        layers.append(nn.MaxPool2d(2, ceil_mode=True))
    return _classifier(layers, in_channels, num_classes)


def resnet(depth: int, num_classes: int, in_channels: int = 3) -> nn.Module:
    """He et al.'s ResNet for CIFAR, of depth 6n + 2."""
    layers: list[nn.Module] = [*_conv_bn(in_channels, 16), nn.ReLU()]
    widths = [width for width in (16, 32, 64) for _ in range((depth - 2) // 6)]
    layers += [_Block(inputs, outputs) for inputs, outputs in zip([16, *widths], widths, strict=False)]
    return _classifier(layers, 64, num_classes)


def resnet20_padded(num_classes: int, in_channels: int = 3) -> nn.Module:
    """ResNet-20 whose shortcuts subsample and pad with zeros, under the names that its published checkpoints use."""
    stem, norm = _conv_bn(in_channels, 16)
    layers: OrderedDict[str, nn.Module] = OrderedDict(conv1=stem, bn1=norm, relu=nn.ReLU())
    for number, (inputs, outputs) in enumerate([(16, 16), (16, 32), (32, 64)], 1):
        layers[f"layer{number}"] = nn.Sequential(
            *(_PaddedBlock(width, outputs) for width in (inputs, outputs, outputs))
        )
    layers.update(pool=nn.AdaptiveAvgPool2d(1), flatten=nn.Flatten(), linear=nn.Linear(64, num_classes))
    return nn.Sequential(layers)


class _PaddedBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.stride, self.margin = outputs // inputs, (outputs - inputs) // 2
        self.conv1, self.bn1 = _conv_bn(inputs, outputs, self.stride)
        self.conv2, self.bn2 = _conv_bn(outputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        branch = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if self.stride > 1:
            x = nn.functional.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.margin, self.margin))
        return (branch + x).relu()


class _Quadrants(nn.Module):
    """AdaptiveAvgPool2d(2), whose own backward pass on a GPU is not deterministic."""

    def forward(self, x: Tensor) -> Tensor:
        for axis in (2, 3):
            side = x.shape[axis]
            halves = (x.narrow(axis, start, side - side // 2) for start in (0, side // 2))
            x = torch.stack([half.mean(axis) for half in halves], axis)
        return x


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.branch = nn.Sequential(*_conv_bn(inputs, outputs, stride), nn.ReLU(), *_conv_bn(outputs, outputs))
        self.shortcut = nn.Sequential(*_conv_bn(inputs, outputs, stride, kernel=1) if stride > 1 else ())

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.shortcut(x)).relu()


def _conv_bn(inputs: int, outputs: int, stride: int = 1, kernel: int = 3) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False)
    # He's scale keeps an untrained surrogate's output dependent on its input, however deep it is.
    nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
    return [conv, nn.BatchNorm2d(outputs)]


def _classifier(layers: list[nn.Module], width: int, num_classes: int) -> nn.Module:
    pool = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())
    return nn.Sequential(OrderedDict(features=nn.Sequential(*layers), pool=pool, head=nn.Linear(width, num_classes)))


ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "lenet": lenet,
    "small_cnn": small_cnn,
    "cnn6": cnn6,
    "vgg16_32": vgg16_32,
    "resnet20_padded": resnet20_padded,
    **{f"resnet{depth}": partial(resnet, depth) for depth in (20, 32, 56)},
}
