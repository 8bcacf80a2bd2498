"""A watermark: the logits move along a secret function of the image, and a copy inherits the move."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ppoison.defenses.base import Defense, check_batch, one_hot, widen, without_autocast
from ppoison.defenses.features import Pixels
from ppoison.errors import UserError, flag, number, whole

_NEAR_TIES = 0.05  # the share of hard honest images whose label the mark may decide
_WINDOW = 0.05  # where there are no such images to set it from
_FLAT = 1e-5  # a component with less than this share of the first one's variance is rounding error


class Watermark(Defense):
    """Answers softmax(z + δ·φ(x)W), where δ is `eps`, φ has length one, and W is standard normal and secret.

    A class may come first only if the victim puts it within `window` of its top class. Otherwise it trades its
    probability with the best class that may. So at any δ, only near ties cost accuracy.

    Args:
        labels: Answer with the top label alone.
        features: Which `describer` a job gives it: "victim", "pixels", a backbone's name, or "auto".
        dimensions: The most principal components that φ has.
        window: A difference of probabilities; 1 lets any class win. With None, `learn` sets it.
        describer: Images to features (B×D), of which φ is made. With None, the pixels.

    Attributes:
        reference: What `learn` found. It does not depend on the secret.
        pattern: W (d×K).
    """

    needs: tuple[str, ...] = ("describer",)
    keeps_secret = marks = True
    mean: Tensor
    axes: Tensor
    pattern: Tensor

    def __init__(
        self,
        eps: float = 1.5,
        *,
        labels: bool = False,
        features: str = "auto",
        dimensions: int = 200,
        window: float | None = None,
        describer: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(eps)
        if not isinstance(features, str):
            raise UserError(f"features must be auto, victim, pixels or one backbone's name, not {features!r}.")
        self.gives_labels, self.features = flag("labels", labels) and eps != 0, features
        self.dimensions = whole("dimensions", dimensions)
        self.window = None if window is None else number("window", window, high=1, above=True)
        self.describer = describer or Pixels()
        self.reference: dict[str, Any] = {}
        for name in ("mean", "axes", "pattern"):
            self.register_buffer(name, torch.empty(0), persistent=False)
        self.eval()

    def learn(self, features: Tensor, hard: Tensor) -> None:
        """Fit φ, and set the window.

        Args:
            features: What `describer` gives for images of the victim's kind and foreign ones (N×D).
            hard: The victim's posteriors (M×K) for images as hard as honest users' hardest. There may be none.
        """
        features = features.detach().cpu().double()
        _, spread, axes = torch.linalg.svd(features - features.mean(0), full_matrices=False)
        if not (count := int((spread.square() > _FLAT * spread[0].square())[: self.dimensions].sum())):
            raise UserError("The watermark's features are the same for every image. Choose other defense.features.")
        leads = -hard.detach().cpu().double().topk(2).values.diff()
        found = {
            "mean": features.mean(0).float(),
            "axes": (axes[:count].T / spread[:count] * len(features) ** 0.5).float().contiguous(),
            "classes": hard.shape[1],
            "window": self.window or (float(leads.quantile(_NEAR_TIES)) if len(hard) else _WINDOW),
        }
        self.use_reference(found)

    def use_reference(self, reference: Mapping[str, Any]) -> None:
        self.reference = dict(reference)
        self.mean, self.axes = (reference[name].to(self.mean, copy=True) for name in ("mean", "axes"))
        self.secret_changed()

    def secret_changed(self) -> None:
        if self.reference:
            self.pattern = self.secret.normal("watermark", self.axes.shape[1], self.reference["classes"]).to(self.axes)

    def phi(self, features: Tensor) -> Tensor:
        """The whitened principal components, scaled to length one (B×d)."""
        if not self.reference:
            raise UserError("Watermark has no φ yet. Load a finished job's with ppoison.load_defended, or call learn.")
        features = widen(features)
        return F.normalize((features - self.mean.to(features)) @ self.axes.to(features))

    def perturb(self, x: Tensor, y: Tensor) -> Tensor:
        return self._marked(self.describer(x), y)

    def forward(self, x: Tensor, y: Tensor, features: Tensor | None = None) -> Tensor:
        """Answer a batch. Given its `features`, the describer is not run."""
        if features is None or self.eps == 0 or y.shape[0] == 0:
            return super().forward(x, y)
        check_batch(x, y)
        with torch.no_grad(), without_autocast(y.device.type):
            return self._marked(features, widen(y)).to(y.dtype)

    def _marked(self, features: Tensor, y: Tensor) -> Tensor:
        phi = self.phi(features).to(y.dtype)
        if y.shape[1] != self.reference["classes"]:
            raise UserError(f"This watermark was fitted for {self.reference['classes']} classes, not {y.shape[1]}.")
        logits = y.clamp(min=1e-37).log() + self.strength * phi @ self.pattern.to(y.dtype)
        behind = y.amax(1, keepdim=True) - y > self.reference["window"]
        label, top = logits.masked_fill(behind, -1e30).argmax(1, keepdim=True), logits.argmax(1, keepdim=True)
        if self.gives_labels:
            return one_hot(label, y)
        return traded(logits, label, top).softmax(1)


def traded(values: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """`values` (B×K) with the columns `one` and `other` (B×1) of each row exchanged."""
    return values.scatter(1, one, values.gather(1, other)).scatter(1, other, values.gather(1, one))
