"""A digest of what one of ppoison's own classes or functions computes, for the keys of the cache.

It covers the definition and all that it names, however deep. That of a method covers the others that it calls on
`self`. Comments, docstrings, annotations, messages, the names of helpers and the modules that they lie in make no
difference.
"""

import ast
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
# Read at once, so that a file that is edited while a job runs does not lend its digest to the old code's results.
_SOURCES = {
    ".".join(("ppoison", *path.relative_to(_PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path.read_bytes()
    for path in _PACKAGE.rglob("*.py")
    if path.is_file()
}
# Code that was edited and then shown by `make same-code` to compute the same, with the version that its keys had.
# "" is that of the first releases.
SAME_CODE = Path(__file__).with_name("same_code.json")
_SAME: dict[str, dict[str, str]] = json.loads(SAME_CODE.read_bytes())["same"]
_COMPUTE_NOTHING = (
    *("ppoison.errors", "ppoison.runtime", "ppoison.tracking"),
    *("ppoison.store.cache", "ppoison.store.code", "ppoison.store.files", "ppoison.store.storage"),
    *("ppoison.store.recent", "ppoison.store.user_code", "ppoison.experiment.keys", "ppoison.part"),
)
# A job uses one of these choices, or none, and its keys then cover that one by itself.
_OPTIONAL = ("ARCHITECTURES", "METHODS", "Stages._train_round", "Fitter.posteriors")
_NOTES = ("annotation", "returns", "type_comment", "type_params", "ctx", "kind")

Name = tuple[str, str]  # a module, and a name in it; "" for the module itself, and "*" for all that it defines


def version(code: Any) -> str:
    """It is empty for code that computes what it did in the first releases, and for any that is not ppoison's."""
    return version_of(name) if (name := definition_of(code)) else ""


def version_of(name: Name) -> str:
    """The same for a definition that is given by its module and its name."""
    if name[0] not in _SOURCES or name[1] not in _scope(name[0])[0]:
        raise LookupError(f"{name[0]} defines no {name[1]}. If it has moved, correct ppoison/experiment/keys.py.")
    return _SAME.get(label(name), {}).get(source_digest(name), source_digest(name))


def label(name: Name) -> str:
    """What same_code.json calls a definition. It stays the same when the definition moves."""
    return f"{name[0].rpartition('.')[2]}.*" if name[1] == "*" else name[1]


def edits(*code: Any) -> dict[str, list[str]]:
    """What a stage's settings gain for the code that runs it: nothing, until some of that computes something else."""
    return _settings([version(item) for item in code])


def listed_edits(paths: Iterable[str]) -> dict[str, list[str]]:
    """The same for code that is given by paths within ppoison, such as "models.network:predict"."""
    names = (path.partition(":") for path in paths)
    return _settings([version_of((f"ppoison.{module}", name)) for module, _, name in names])


def _settings(versions: list[str]) -> dict[str, list[str]]:
    while versions and not versions[-1]:  # so that covering more code, which is as released, changes no key
        versions.pop()
    return {"code": versions} if versions else {}


def definition_of(code: Any) -> Name | None:
    while isinstance(code, partial):
        code = code.func
    module, name = getattr(code, "__module__", ""), getattr(code, "__qualname__", "").partition(".<")[0]
    return (module, name) if module in _SOURCES and name in _scope(module)[0] else None


@cache
def source_digest(root: Name) -> str:
    reached = [root]

    def reference(name: Name) -> object:
        if name[0] not in _SOURCES:
            return ".".join(name)
        if name[0].startswith(_COMPUTE_NOTHING) or name[1] in _OPTIONAL or name[1] not in _scope(name[0])[0]:
            return name[1]
        if name not in reached:
            reached.append(name)
        return reached.index(name)

    def plain(node: Any, within: Name, skipped: tuple[str, ...] = ()) -> object:
        """Empty fields are left out, so that every version of Python gives the same."""
        if isinstance(node, list):
            return [plain(item, within) for item in node if not _is_remark(item)]
        if not isinstance(node, ast.AST):
            return repr(node)
        if name := _named(node, within[0]) or _own_method(node, within):
            return reference(name)
        fields = {} if isinstance(node, ast.Raise) else dict(ast.iter_fields(node))
        kept = {key: value for key, value in fields.items() if key not in _NOTES + skipped and value not in (None, [])}
        return [type(node).__name__, {key: plain(value, within) for key, value in kept.items()}]

    # `reached` grows on the way.
    parts = [[plain(node, name, ("name",)) for node in _scope(name[0])[0][name[1]]] for name in reached]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


def _is_remark(node: object) -> bool:
    """An import, a docstring, or a notice for the user."""
    if not isinstance(node, ast.Expr):
        return isinstance(node, ast.Import | ast.ImportFrom)
    called = getattr(getattr(node.value, "func", None), "id", "")
    return isinstance(node.value, ast.Constant) or called in ("say", "say_once")


def _named(node: ast.AST, module: str) -> Name | None:
    """The definition or the module that an expression names, if it names one."""
    if isinstance(node, ast.Name):
        return _resolved((module, node.id))
    if isinstance(node, ast.Attribute) and (outer := _named(node.value, module)) and outer == (outer[0], ""):
        return _resolved((outer[0], node.attr))
    return None


def _own_method(node: ast.AST, within: Name) -> Name | None:
    """The method that `self.name` stands for, within another method of its class."""
    if "." in within[1] and isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
        method = f"{within[1].partition('.')[0]}.{node.attr}"
        return (within[0], method) if method in _scope(within[0])[0] else None
    return None


def _resolved(name: Name) -> Name | None:
    if name[0] not in _SOURCES or not name[1]:
        return name
    definitions, imports = _scope(name[0])
    if name[1] not in imports:
        return name if name[1] in definitions else None
    return (whole, "") if (whole := ".".join(imports[name[1]])) in _SOURCES else _resolved(imports[name[1]])


def _scope(module: str) -> tuple[dict[str, list[ast.stmt]], dict[str, Name]]:
    """The statements that make each of a module's names, and where its imported ones come from."""
    return _parsed(_SOURCES[module])


@cache
def _parsed(source: bytes) -> tuple[dict[str, list[ast.stmt]], dict[str, Name]]:
    tree, imports = ast.parse(source), dict[str, Name]()
    definitions: dict[str, list[ast.stmt]] = defaultdict(list)
    definitions["*"] = [statement for statement in tree.body if not _is_remark(statement)]
    for statement in tree.body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            definitions[statement.name].append(statement)
            for method in statement.body if isinstance(statement, ast.ClassDef) else ():
                if isinstance(method, ast.FunctionDef):
                    definitions[f"{statement.name}.{method.name}"].append(method)
            continue
        for node in ast.walk(statement):
            target = node.value if isinstance(node, ast.Subscript | ast.Attribute) else node
            if isinstance(getattr(node, "ctx", None), ast.Store) and isinstance(target, ast.Name):
                definitions[target.id].append(statement)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            imports |= {name.asname or name.name: (node.module or "", name.name) for name in node.names}
        elif isinstance(node, ast.Import):
            imports |= {name.asname or name.name: (name.name, "") for name in node.names}
    return dict(definitions), imports
