"""Experiments on model stealing and its defenses."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppoison.defenses import DefendedModel

__version__ = "0.1.0"
__all__ = ["DefendedModel"]


def __getattr__(name: str) -> Any:
    # Imported on demand, so that reports and --help do not wait for torch.
    if name == "DefendedModel":
        from ppoison.defenses import DefendedModel

        return DefendedModel
    raise AttributeError(f"module 'ppoison' has no attribute {name!r}")
