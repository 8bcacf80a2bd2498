"""The official layouts, on small copies."""

import gzip
import pickle

import layouts
import numpy as np
import pytest
from layouts import Trap, put

from ppoison.data import CIFAR10, CIFAR100, CUB200, EMNIST, MNIST, Caltech256, FashionMNIST, ImageNet, TinyImageNet
from ppoison.errors import UserError


@pytest.mark.parametrize(
    ("source", "folder"), [(MNIST, "MNIST/raw"), (MNIST, "MNIST"), (FashionMNIST, "FashionMNIST/raw")]
)
@pytest.mark.parametrize("unpacked", [False, True])
def test_idx_files_dropped_in_by_hand(env, source, folder, unpacked):
    files = layouts.idx_files()
    put(env.root / folder, {name[:-3]: gzip.decompress(each) for name, each in files.items()} if unpacked else files)
    data = source(env=env).dataset
    assert np.array_equal(data.test.images.load()[:, 0], layouts.DIGITS)
    assert data.train.labels.tolist() == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize("cut", [lambda packed: packed[:-40], lambda packed: gzip.decompress(packed)[:-1]])
def test_a_cut_idx_file_is_named(env, cut):
    files, name = layouts.idx_files(), "train-images-idx3-ubyte.gz"
    put(env.root / "MNIST/raw", files | {name: cut(files[name])})
    with pytest.raises(UserError, match=name):
        MNIST(env=env).read()


def test_emnist_is_turned_upright_and_counts_from_zero(env):
    splits = ("emnist-letters-train", "emnist-letters-test")
    put(env.root / "EMNIST/raw", layouts.idx_files(splits, layouts.DIGITS.transpose(0, 2, 1), first=1))
    source = EMNIST(split="letters", env=env)
    assert np.array_equal(source.pool((1, 28, 28)).load()[:, 0], layouts.DIGITS)
    assert source.dataset.test.labels.tolist() == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize(("source", "files"), [(CIFAR10, layouts.cifar10), (CIFAR100, layouts.cifar100)])
def test_cifar(env, source, files):
    put(env.root, files())
    data = source(env=env).dataset
    assert np.array_equal(data.train.images.load().permute(0, 2, 3, 1), layouts.PHOTOS)
    assert (data.train.labels.tolist(), data.test.labels.tolist(), data.classes) == (
        [0, 1] * 5,
        [1, 0],
        ["ship", "frog"],
    )


def test_a_cifar_batch_cannot_run_code(env, tmp_path):
    put(env.root, layouts.cifar10() | {"cifar-10-batches-py/test_batch": pickle.dumps(Trap())})
    with pytest.raises(UserError, match="test_batch asks to run"):
        CIFAR10(env=env).read()
    assert not (tmp_path / "sprung").exists()


def shades_match_labels(data):
    """In these copies, class 0 is black and class 1 is white."""
    pairs = [(split.images.load()[:, 0, 0, 0] // 255, split.labels) for split in (data.train, data.test)]
    return all(shades.tolist() == labels.tolist() and sorted(labels.tolist()) == [0, 1] for shades, labels in pairs)


@pytest.mark.parametrize(
    "text",
    [
        "\n".join,
        lambda lines: "\ufeff" + "\r\n".join(lines) + "\r\n\r\n",
        lambda lines: "\n".join(lines).encode("utf-16"),
    ],
)
def test_cub(env, text):
    put(env.root, layouts.cub(text))
    data = CUB200(size=8, env=env).dataset
    assert data.classes == ["001.A", "003.C"]
    assert shades_match_labels(data)


def test_caltech_drops_clutter_and_holds_out_25(env, capsys):
    put(env.root, layouts.caltech())
    data = Caltech256(size=8, env=env).dataset
    assert data.classes == ["001.ak47", "056.dog"]
    assert (data.train.labels.bincount().tolist(), data.test.labels.bincount().tolist()) == ([55, 55], [25, 25])
    assert "holds 2 of its 256 classes" in capsys.readouterr().err


def test_tiny_imagenet(env):
    put(env.root, layouts.tiny_imagenet())
    assert shades_match_labels(TinyImageNet(size=8, env=env).dataset)


@pytest.mark.parametrize("place", ["imagenet/train", "ILSVRC/Data/CLS-LOC/train"])
def test_imagenet(env, place):
    put(env.root / place, {f"n0{i}/n0{i}_{j}.JPEG": layouts.jpeg(9 * j) for i in range(2) for j in range(3)})
    assert ImageNet(env=env).pool((3, 224, 224)).load().shape == (6, 3, 224, 224)
    put(env.root / place, {"n03.tar": ""})
    with pytest.raises(UserError, match=r"half extracted: unpack each of n03\.tar"):
        ImageNet(env=env).pool((3, 224, 224))


@pytest.mark.parametrize(
    ("source", "files", "lost"),
    [
        (CIFAR10, layouts.cifar10, "data_batch_4"),
        (CUB200, layouts.cub, "003.C/c.jpg"),
        (CUB200, layouts.cub, "train_test_split.txt"),
        (TinyImageNet, layouts.tiny_imagenet, "val_1.JPEG"),
        (TinyImageNet, layouts.tiny_imagenet, "n01"),
    ],
)
def test_a_half_extracted_archive_is_named(env, source, files, lost):
    put(env.root, {name: content for name, content in files().items() if lost not in name})
    with pytest.raises(UserError, match=f"half extracted: .*{lost}"):
        source(env=env).pool((3, 8, 8))
