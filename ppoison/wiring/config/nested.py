"""A `_target_` node among a source's options, which is built only when the source opens it."""

from dataclasses import dataclass
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from ppoison.errors import UserError, last_line
from ppoison.wiring.config import Config, part


@dataclass(frozen=True)
class Nested:
    """Calling it builds the node as Hydra does, with the `_target_` nodes inside it."""

    node: Config

    def __call__(self) -> Any:
        part({"_target_": self.node["_target_"]})  # for its message, if the class cannot be imported
        try:
            return instantiate(self.node, _convert_="all")
        except InstantiationException as error:
            cause = error.__cause__ or error
            where = str(error).splitlines()[0].removeprefix("Error in call to target ").rstrip(":").strip("'")
            if not str(error).startswith("Error in call"):
                raise UserError(f"{where.partition(', set env')[0]}. Check the import path.") from error
            raise UserError(f"{where} raised {type(cause).__name__}: {last_line(cause)}") from error


def with_nested(node: Config) -> Config:
    """The options, with a `Nested` for each that names a class."""
    return {
        key: Nested(value) if isinstance(value, dict) and "_target_" in value else value for key, value in node.items()
    }
