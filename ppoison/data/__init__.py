"""Datasets and query sources. All are `ImageSource`s, so any dataset can supply queries."""

from ppoison.data.arrays import MNISTSample, Npz
from ppoison.data.batches import TrainingData, TransferSet
from ppoison.data.cifar import CIFAR10, CIFAR100
from ppoison.data.folder import Folder
from ppoison.data.idx import EMNIST, MNIST, FashionMNIST
from ppoison.data.images import Images, Shape, TensorImages
from ppoison.data.photos import CUB200, Caltech256, ImageNet, TinyImageNet
from ppoison.data.source import Dataset, Environment, ImageSource, Split
from ppoison.data.synthetic import Glyphs, Scribbles

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "CUB200",
    "EMNIST",
    "MNIST",
    "Caltech256",
    "Dataset",
    "Environment",
    "FashionMNIST",
    "Folder",
    "Glyphs",
    "ImageNet",
    "ImageSource",
    "Images",
    "MNISTSample",
    "Npz",
    "Scribbles",
    "Shape",
    "Split",
    "TensorImages",
    "TinyImageNet",
    "TrainingData",
    "TransferSet",
]
