"""Checks a composed config without reading any data."""

from ppoison.wiring.config import part, planning


def check(cfg):
    """Build all that needs no data, and say which experiment this is."""
    planning.defense_parts(cfg)
    planning.attack_part(cfg)
    part(cfg["recovery"]).build()
    for group in ("dataset", "queries", "outliers"):
        part(cfg[group], planning.DATASET_HINTS).build()
    return repr(cfg)
