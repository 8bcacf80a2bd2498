"""Lets a test take a stage that an earlier test computed, in place of computing the same again."""

import copy
import re
import sys
from pathlib import Path

from ppoison.store.cache import Cache

# With these words, a command watches its own training, or trains in a way that the cache's keys leave out.
_OWN_TRAINING = re.compile(r"\+*(callbacks|\w+\.module|trainer|compile|curves|threads|logger=(?!csv))")
_STAGES = ("victim", "surrogate", "transfer", "attacker", "posteriors", "utility")
_entries = {}


def share_stages(patch, cache):
    """A stage that is missing from the folder `cache` still counts as built, and is written there as usual.

    A test that builds a stage again, there or in another cache, computes it, so that it can compare the two.
    """
    fetch, seen = Cache.fetch, set()

    def sharing(self, stage, settings, build, **options):
        def shared(workdir):
            if (key := (stage, self.path(stage, settings).name)) in seen:
                return build(workdir)
            seen.add(key)
            if key not in _entries:
                _entries[key] = build(workdir)
            return copy.deepcopy(_entries[key])

        plain = stage in _STAGES and Path(self.root) == cache and not any(map(_OWN_TRAINING.match, sys.argv))
        return fetch(self, stage, settings, shared if plain else build, **options)

    patch.setattr(Cache, "fetch", sharing)
