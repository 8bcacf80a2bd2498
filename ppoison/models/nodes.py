"""Objects that are named by plain values, as in Hydra: a mapping with a `_target_` and its arguments.

A recipe keeps such nodes, and not the objects, so that it can go into a cache key and a checkpoint.
"""

import inspect
import pkgutil
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from ppoison.errors import UserError, last_line
from ppoison.store.hashing import code_identity

Node = Mapping[str, Any]

_RESERVED = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def is_node(value: object) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def imported(path: object) -> Any:
    """The class or function at an import path."""
    try:
        found = pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"_target_ {path} cannot be imported ({error}). Correct it, and run from its folder or add that to "
            "PYTHONPATH."
        ) from error
    if not callable(found):
        raise UserError(f"_target_ {path} is no class or function. Give the import path of one.")
    return found


def paths_in(value: object) -> Iterator[str]:
    """Yield every `_target_` in a value, however deep."""
    if isinstance(value, Mapping):
        if is_node(value):
            yield str(value["_target_"])
        value = list(value.values())
    for inner in value if isinstance(value, list | tuple) else ():
        yield from paths_in(inner)


def code_in(value: object) -> list[str]:
    """What a cache key needs to know of the classes and functions that it names."""
    return [code_identity(imported(path)) for path in paths_in(value)]


def is_plain(value: object) -> bool:
    """Whether it is made of numbers, text, lists and dicts alone."""
    if isinstance(value, dict):
        return is_plain([*value, *value.values()])
    if type(value) in (list, tuple):
        return all(map(is_plain, value))  # type: ignore[call-overload]
    return type(value) in (type(None), bool, int, float, str)


def call(node: Node, *first: Any, **offered: Any) -> Any:
    """Call a node's target on `first`, the node's arguments, and those of `offered` that it takes and lacks."""
    return _called(node, _bound(node, offered), *first)


def built(value: Any, **offered: Any) -> Any:
    """The value, with an object in place of each node. A node with `_partial_` gives a function."""
    if is_node(value):
        function = _bound(value, offered)
        return function if value.get("_partial_") else _called(value, function)
    if isinstance(value, Mapping):
        return {name: built(inner, **offered) for name, inner in value.items()}
    return [built(inner, **offered) for inner in value] if isinstance(value, list) else value


def _bound(node: Node, offered: Mapping[str, Any]) -> "partial[Any]":
    target, positional = imported(node["_target_"]), list(node.get("_args_", ()))
    named = {name: value for name, value in node.items() if name not in _RESERVED}
    if node.get("_recursive_", True):
        positional, named = built(positional, **offered), built(named, **offered)
    taken = {name: value for name, value in offered.items() if name in _parameters(target)}
    return partial(target, *positional, **taken | named)


def _called(node: Node, function: "partial[Any]", *first: Any) -> Any:
    try:
        return function.func(*first, *function.args, **function.keywords)
    except UserError:
        raise
    except Exception as error:  # each class refuses its arguments in its own way
        raise UserError(f"{node['_target_']} cannot be made ({last_line(error)}). Correct its keys.") from error


def _parameters(target: Any) -> Mapping[str, object]:
    try:
        return inspect.signature(target).parameters
    except ValueError:  # some built-in functions have no signature
        return {}
