"""From a config to its data: the dataset, and the other images that a job draws on."""

import os
from pathlib import Path

from ppoison.data import Dataset, Environment, Images, Shape
from ppoison.data.decode import MOST_PIXELS
from ppoison.data.user import UserSource
from ppoison.errors import flag, number, whole
from ppoison.part import Part
from ppoison.runtime.console import say_once
from ppoison.wiring import LAUNCH
from ppoison.wiring.config import Config, part, section, without
from ppoison.wiring.memory import remembered

# What a dataset's file tells the other groups, and not its own class.
DATASET_HINTS = ("mean", "std", "budget", "seed_size", "gamma", "noise_strengths", "other_archs")


def dataset(cfg: Config) -> Dataset:
    node, env = without(cfg["dataset"], DATASET_HINTS), environment(cfg)
    with section("dataset", node):
        return remembered([node, repr(env)], lambda: part(node).build(env=env).dataset)


def images(cfg: Config, group: str, shape: Shape) -> Images:
    node, env = cfg[group], environment(cfg)
    with section(group, node):
        return remembered([node, repr(env), shape], lambda: part(node).build(env=env).pool(shape))


def environment(cfg: Config) -> Environment:
    node = cfg["data"]
    with section("data", node):
        flag("download", node["download"])
        whole("workers", node["workers"] or 0, low=0)
        number("max_pixels", node["max_pixels"], low=1, high=MOST_PIXELS)
        options = node | {"max_pixels": whole("max_pixels", node["max_pixels"])}
        return Part(Environment, options).build(
            root=folder(cfg, "data"), cache=folder(cfg, "cache"), launch=os.environ.get(LAUNCH)
        )


def folder(cfg: Config, name: str) -> Path:
    return Path(str(cfg["paths"][name])).expanduser().absolute()


def queries_are_the_dataset(cfg: Config) -> bool:
    """A file or folder with no split of its own would otherwise hand the thief the held-out test images."""
    if "path" not in cfg["queries"] or "path" not in cfg["dataset"]:
        return False
    with section("queries", cfg["queries"]):
        queries, own = (part(cfg[group], DATASET_HINTS).build(env=environment(cfg)) for group in ("queries", "dataset"))
        same = isinstance(queries, UserSource) and isinstance(own, UserSource) and queries.location == own.location
    if same:
        say_once("The queries are the dataset itself, so the thief draws from its training split only.")
    return same


def note_test_images(cfg: Config, pool: Images, test: Images) -> None:
    def count() -> int:
        seen = set(pool.marks())
        return sum(mark in seen for mark in test.marks())

    own = "path" in cfg["queries"] or "path" in cfg["dataset"]
    if own and (shared := remembered(["shared", pool.fingerprint, test.fingerprint], count)):
        say_once(
            f"Warning: {shared} of the {len(test)} test images are among the queries, which overstates the "
            "attacker's accuracy. Choose queries without them."
        )
