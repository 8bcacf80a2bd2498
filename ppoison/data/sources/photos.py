"""The datasets that come as image files: CUB-200-2011, Caltech-256, Tiny ImageNet and ImageNet."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from ppoison.data.images import Images
from ppoison.data.sources.base import Dataset, ImageSource, stratify
from ppoison.data.sources.download import Remote, half_extracted
from ppoison.data.sources.file_images import FileImages, labelled_files
from ppoison.data.sources.folder import classes_by_folder, require_files
from ppoison.data.sources.scan import scan
from ppoison.errors import UserError, some, whole
from ppoison.runtime.console import say_once
from ppoison.store.text import read_text


@dataclass(kw_only=True, eq=False)
class _Archived(ImageSource):
    """A dataset whose archive unpacks to one folder."""

    folder: ClassVar[str]
    remote: ClassVar[Remote]

    @property
    def base(self) -> Path:
        return self.env.root / self.folder

    def prepare_data(self) -> None:
        self.remote.unpack(self.base, self.env)

    def table(self, name: str) -> dict[str, str]:
        """An index file: each line's first word, and the rest of the line."""
        path = self.base / name
        if not path.is_file():
            raise half_extracted(self.base, name)
        text = read_text(path)
        rows = ([*line.strip().split(None, 1), ""] for line in text.splitlines() if line.strip())
        return {row[0]: row[1] for row in rows}


@dataclass(kw_only=True, eq=False)
class CUB200(_Archived):
    folder: ClassVar[str] = "CUB_200_2011"
    remote: ClassVar[Remote] = Remote(
        "https://data.caltech.edu/records/65de6-vp158/files/CUB_200_2011.tgz",
        "97eceeb196236b17998738112f37df78",
    )

    def read(self) -> Dataset:
        files, names = self.table("images.txt"), self.table("classes.txt")
        labels, in_train = self.table("image_class_labels.txt"), self.table("train_test_split.txt")
        if bad := [key for key in files if labels.get(key) not in names or in_train.get(key) not in ("0", "1")]:
            raise half_extracted(self.base, f"the class or the split of image {some(bad, 3)}")
        index = scan(self.base / "images", self.env)
        require_files(index, list(files.values()))
        train, test = (
            {file: names[labels[key]] for key, file in files.items() if in_train[key] == mark} for mark in "10"
        )
        classes = sorted(set(train.values()))
        _note_missing_classes(self.base, len(classes), len(names))
        train_split, test_split = (labelled_files(index, part, classes, self.env) for part in (train, test))
        return Dataset(train_split, test_split, classes)


@dataclass(kw_only=True, eq=False)
class Caltech256(_Archived):
    """Caltech-256 without its clutter class. It holds out `test_per_class` images a class, at most a third."""

    test_per_class: int = 25
    folder: ClassVar[str] = "256_ObjectCategories"
    remote: ClassVar[Remote] = Remote(
        "https://data.caltech.edu/records/nyy15-4j048/files/256_ObjectCategories.tar",
        "67b4f42ca05d46448c6bb8ecd2220f6d",
    )

    def read(self) -> Dataset:
        index = scan(self.base, self.env)
        labels = {name: label for name, label in classes_by_folder(index).items() if label != "257.clutter"}
        classes = sorted(set(labels.values()))
        _note_missing_classes(self.base, len(classes), 256)
        most = whole("test_per_class", self.test_per_class)
        return stratify(labelled_files(index, labels, classes, self.env), classes, share=1 / 3, most=most, seed=0)


@dataclass(kw_only=True, eq=False)
class TinyImageNet(_Archived):
    """Tested on its validation split, since its test images have no labels."""

    folder: ClassVar[str] = "tiny-imagenet-200"
    remote: ClassVar[Remote] = Remote(
        "http://cs231n.stanford.edu/tiny-imagenet-200.zip", "90528d7ca1a48142e341f4ef8d21d0de"
    )

    def read(self) -> Dataset:
        classes, annotations = sorted(self.table("wnids.txt")), self.table("val/val_annotations.txt")
        test = {f"images/{name}": rest.partition("\t")[0] for name, rest in annotations.items()}
        train_index, test_index = scan(self.base / "train", self.env), scan(self.base / "val", self.env)
        train = classes_by_folder(train_index)
        if absent := sorted(set(classes) - set(train.values())):
            raise half_extracted(self.base, f"the class {some(absent, 2)}")
        require_files(test_index, list(test))
        return Dataset(
            labelled_files(train_index, train, classes, self.env),
            labelled_files(test_index, test, classes, self.env),
            classes,
        )


@dataclass(kw_only=True, eq=False)
class ImageNet(ImageSource):
    """ImageNet-1k's training images, as a query source. Its terms rule out a download."""

    places: ClassVar[tuple[str, ...]] = ("imagenet/train", "ILSVRC2012/train", "ILSVRC/Data/CLS-LOC/train")

    def read_unlabelled(self) -> Images:
        folder = next((path for place in self.places if (path := self.env.root / place).is_dir()), None)
        if folder is None:
            raise UserError(
                "ImageNet cannot be downloaded without an account. Get ILSVRC2012_img_train.tar from "
                f"https://image-net.org, and extract it and the archives inside it so that the images lie in "
                f"{self.env.root / self.places[0]}/<class>/. A link there will do; or choose other queries."
            )
        if packed := sorted(path.name for path in folder.glob("*.tar") if not path.with_suffix("").is_dir()):
            raise UserError(
                f"{folder} is only half extracted: unpack each of {some(packed, 2)} into a folder of its name."
            )
        index = scan(folder, self.env)
        _note_missing_classes(folder, len(set(classes_by_folder(index).values())), 1000)
        return FileImages(index, index.digests, self.env)


def _note_missing_classes(folder: Path, found: int, official: int) -> None:
    if found < official:
        say_once(f"{folder} holds {found} of its {official} classes. If it should hold all, it is half extracted.")
