"""Experiments on model stealing and its defenses."""

from typing import TYPE_CHECKING, Any

from ppoison import moved

if TYPE_CHECKING:
    from ppoison.defenses import DefendedModel

__version__ = "0.1.0"
__all__ = ["DefendedModel"]

moved.install()


def __getattr__(name: str) -> Any:
    # Imported on demand, so that reports and --help do not wait for torch.
    if name == "DefendedModel":
        from ppoison.defenses import DefendedModel

        return DefendedModel
    return moved.attribute(__name__, name)
