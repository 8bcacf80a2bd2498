"""Tells the images that are unlike the owner's, for a watermark that decides their labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

_RIDGE = 0.01  # of the mean variance, added to each direction's
_FOLDS = 5
_FLAT = 1e-5  # a component with less than this share of the first one's variance is rounding error


def principal_components(features: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The mean (D), and the matrix (D×d) that takes centred features to their whitened principal components."""
    features = features.detach().cpu().double()
    _, spread, axes = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    count = int((spread.square() > _FLAT * spread[0].square())[:most].sum())
    return features.mean(0).float(), (axes[:count].T / spread[:count] * len(features) ** 0.5).float().contiguous()


def fit(honest: Sequence[Tensor], share: float) -> dict[str, Tensor]:
    """A Gaussian of the owner's images, scaled so that an unfamiliar image lies at a distance of more than one.

    `honest` holds the features (N×D) of the same images, as they are and under each harmless change. Each image is
    measured by a Gaussian that was fitted without it, and at most `share` of any one set lies beyond the threshold.
    """
    sets = torch.stack(list(honest)).detach().cpu().double()
    distances = sets.new_empty(sets.shape[:2])
    for fold in range(_FOLDS):
        held_out = torch.arange(sets.shape[1]) % _FOLDS == fold
        distances[:, held_out] = distance(sets[:, held_out], *_gaussian(sets[:, ~held_out]))
    threshold = distances.quantile(1 - share, dim=1, interpolation="higher").max().clamp(min=1e-6)
    centre, whitening = _gaussian(sets)
    return {"centre": centre.float(), "whitening": (whitening / threshold).float().contiguous()}


def distance(features: Tensor, centre: Tensor, whitening: Tensor) -> Tensor:
    """Mahalanobis's."""
    return ((features - centre.to(features)) @ whitening.to(features)).square().sum(-1).sqrt()


def _gaussian(sets: Tensor) -> tuple[Tensor, Tensor]:
    rows = sets.flatten(0, 1)
    variances, axes = torch.linalg.eigh(torch.atleast_2d(rows.T.cov()))
    return rows.mean(0), axes / (variances + _RIDGE * variances.mean()).clamp(min=1e-12).sqrt()
