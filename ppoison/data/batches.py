"""Images with targets, batched by indexing and augmented a batch at a time."""

from collections.abc import Iterator
from math import ceil

import torch
from pytorch_lightning import LightningDataModule
from torch import Generator, Tensor

from ppoison.data.augment import AUGMENTATIONS
from ppoison.data.images import CPU, Images, moved, to_float
from ppoison.store.hashing import generator


class TrainingData(LightningDataModule):
    """Yields (floats in [0, 1], targets). An epoch's batches depend on the seed and its number alone.

    Under DDP each rank takes a share of every batch, so `batch_size` is that of the whole job.

    Args:
        targets: A label (N) or a posterior (N×K) for each image.
        poisson: Draw each image into each batch independently, as DP-SGD's analysis assumes.
        epoch_steps: If set, an epoch is this many batches, drawn with replacement.
        balance: An image's chance in those is its class's size to the power of minus this.
    """

    def __init__(
        self,
        images: Images,
        targets: Tensor,
        *,
        batch_size: int = 64,
        augment: str = "none",
        seed: int = 0,
        poisson: bool = False,
        epoch_steps: int | None = None,
        balance: float = 0.0,
    ) -> None:
        super().__init__()
        if len(images) != len(targets):
            raise ValueError(f"There are {len(images)} images and {len(targets)} targets.")
        self.images, self.targets = images, targets
        self.batch_size, self.augment, self.seed, self.poisson = batch_size, augment, seed, poisson
        self.epoch_steps, self.balance = epoch_steps, balance

    def train_dataloader(self) -> "_Epochs":
        return _Epochs(self)

    @property
    def steps(self) -> int:
        """Batches in an epoch. A remainder of a few images joins the last one: BatchNorm needs two a rank."""
        if self.epoch_steps and not self.poisson:
            return self.epoch_steps
        ranks = self.trainer.world_size if self.trainer else 1
        full, rest = divmod(len(self.images), self.batch_size)
        return full if full and rest < 2 * ranks else ceil(len(self.images) / self.batch_size)

    def epoch(self, number: int, device: torch.device = CPU) -> Iterator[tuple[Tensor, Tensor]]:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        batches = [batch[rank::ranks] for batch in self._batches(generator(self.seed, "order", number))]
        rng, targets = generator(self.seed, "augment", number, rank), self.targets.to(device)
        for batch, pixels in zip(moved(batches, device), self.images.stream(batches, device), strict=True):
            x = to_float(pixels)
            yield AUGMENTATIONS[self.augment](x, rng) if len(x) else x, targets[batch]

    def _batches(self, rng: Generator) -> list[Tensor]:
        count, steps = len(self.images), self.steps
        if self.poisson:
            return [(torch.rand(count, generator=rng) < 1 / steps).nonzero()[:, 0] for _ in range(steps)]
        if self.epoch_steps:
            labels = (self.targets if self.targets.ndim == 1 else self.targets.argmax(1)).cpu()
            chances = labels.bincount().double()[labels] ** -self.balance
            return list(torch.multinomial(chances, steps * self.batch_size, True, generator=rng).split(self.batch_size))
        edges = [self.batch_size * step for step in range(1, steps)]
        return list(torch.randperm(count, generator=rng).tensor_split(edges))


class TransferSet(TrainingData):
    """The images that a thief asked about, and the answers (N×K) that it got."""

    @property
    def answers(self) -> Tensor:
        return self.targets


class _Epochs:
    """What Lightning iterates over, once an epoch."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        # A generator, so that the epoch is read at the first batch, after a checkpoint is restored.
        trainer = self.data.trainer
        yield from (
            self.data.epoch(trainer.current_epoch, trainer.strategy.root_device) if trainer else self.data.epoch(0)
        )
