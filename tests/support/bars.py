"""A tiny dataset, and a classifier that is right on all of it: class k is a bright bar in columns 2k and 2k + 1."""

import numpy as np
import torch
from PIL import Image
from torch import nn

K, SIDE = 11, 22
LABELS = np.arange(8 * K) % K
IMAGES = np.random.default_rng(0).integers(0, 50, (len(LABELS), SIDE, SIDE), np.uint8)
BARS = torch.eye(K).repeat_interleave(2, 1)[:, None].repeat(1, SIDE, 1)
IMAGES[BARS.numpy()[LABELS] == 1] = 255

NPZ = "dataset=npz dataset.path=bars.npz dataset.train_limit=null"
PLAIN = "victim.mean=0 victim.std=1"
SERVED = f"victim.arch=bars.Net victim.checkpoint=net.pt {PLAIN}"


class Net(nn.Module):
    def __init__(self, num_classes=K, loads=None):
        super().__init__()
        self.fc = nn.Linear(SIDE * SIDE, num_classes)
        if loads:
            self.load_state_dict(torch.load(loads))

    def forward(self, x):
        return self.fc(x.flatten(1))


def trained():
    network = Net()
    network.load_state_dict({"fc.weight": 0.15 * BARS.flatten(1), "fc.bias": torch.linspace(0, 0.3, K)})
    return network.eval()


def lay_out(folder, train=True):
    """bars.npz, and the weights in net.pt."""
    training = {"x_train": IMAGES[:, ::-1], "y_train": LABELS} if train else {}
    np.savez(folder / "bars.npz", x_test=IMAGES, y_test=LABELS, **training)
    torch.save(trained().state_dict(), folder / "net.pt")


def save_images(root, name, change=lambda image: image):
    """`name(number, label)` gives each image's path."""
    for number, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        (path := root / name(number, label)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(change(image)).save(path)
    return root
