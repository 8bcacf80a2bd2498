"""Datasets and query sources. All are `ImageSource`s, so any dataset can supply queries."""

from typing import TYPE_CHECKING

from ppoison import moved
from ppoison.data.batches import TrainingData, TransferSet
from ppoison.data.images import Images, Shape, TensorImages
from ppoison.data.sources.arrays import MNISTSample, Npz
from ppoison.data.sources.base import Dataset, Environment, ImageSource, Split
from ppoison.data.sources.cifar import CIFAR10, CIFAR100
from ppoison.data.sources.folder import Folder
from ppoison.data.sources.idx import EMNIST, MNIST, FashionMNIST
from ppoison.data.sources.photos import CUB200, Caltech256, ImageNet, TinyImageNet
from ppoison.data.sources.synthetic import Glyphs, Scribbles
from ppoison.data.sources.torch_data.datamodule import DataModule
from ppoison.data.sources.torch_data.huggingface import HuggingFace
from ppoison.data.sources.torch_data.source import TorchDatasets

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "CUB200",
    "EMNIST",
    "MNIST",
    "Caltech256",
    "DataModule",
    "Dataset",
    "Environment",
    "FashionMNIST",
    "Folder",
    "Glyphs",
    "HuggingFace",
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
    "TorchDatasets",
    "TrainingData",
    "TransferSet",
]

if not TYPE_CHECKING:
    __getattr__ = moved.attributes(__name__)
