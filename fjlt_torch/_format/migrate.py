"""Everything that is known about old formats. Each migration takes a header one format further.

A header may be damaged, so a migration passes on what it does not recognise, for the loader to refuse.
"""

from __future__ import annotations

import importlib
import sys
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any

Facts = dict[str, Any]

# The classes that released pickles name and that have moved, by their old modules.
_MOVED = {
    "fjlt_torch._index.base": {"Neighbours": "fjlt_torch:Neighbours"},
    "fjlt_torch._index.restricted": {"Ball": "fjlt_torch:Ball"},
    "fjlt_torch._index.sets": {"SetPoints": "fjlt_torch:Index"},
    "fjlt_torch._collective": {"Ranks": "fjlt_torch._sharding.ranks:Ranks"},
    "fjlt_torch._files.parquet": {"ParquetShard": "fjlt_torch._files.arrow:ParquetShard"},
}


def _from_2(facts: Facts) -> Facts:
    """Its tables have no rule for recall, so they are built again. The rows' peak is measured."""
    return {name: fact for name, fact in facts.items() if name != "ivf"} | {"peak": None}


def _from_3(facts: Facts) -> Facts:
    """Its lists never changed. One with no version of the rule is calibrated again."""
    if not isinstance(facts.get("ivf"), dict):
        return facts
    return facts | {"ivf": {"rule": 0} | facts["ivf"] | {"changed": 0, "unbalanced": 0}}


def _from_4(facts: Facts) -> Facts:
    """Its rows may have been rounded, its floats count as float64, and its times may have had any zone."""
    settings = facts["settings"] if isinstance(facts.get("settings"), dict) else {}
    is_default = settings.get("dtype") == "float32" and not settings.get("bits")
    is_default |= facts.get("kind") in ("PoissonIndex", "CubeIndex", "EmbeddedIndex")
    # Only a cosine index in half precision needs to know its shortest row.
    needs_least = settings.get("metric") == "cosine" and settings.get("dtype") in (
        "float16",
        "bfloat16",
    )
    least = None if needs_least or facts.get("peak") is None else 1.0
    if facts.get("has_zero_row"):
        least = 0.0
    new: Facts = {
        "rounding": "harmless" if is_default else "chosen",
        "merged_error": 0.0,
        "least": least,
    }
    if isinstance(facts.get("attributes"), list):
        new["attributes"] = [
            [*pair, ["float64"] * (pair[1:] == ["float"])] if isinstance(pair, list) else pair
            for pair in facts["attributes"]
        ]
    return facts | new | {"calibrates": True}


_MIGRATIONS: dict[int, Callable[[Facts], Facts]] = {1: dict, 2: _from_2, 3: _from_3, 4: _from_4}
FORMAT = len(_MIGRATIONS) + 1


def migrated(facts: Facts) -> Facts:
    for version in range(int(facts["format"]), FORMAT):
        facts = _MIGRATIONS[version](facts)
    return facts


def loose_entries(state: Mapping[str, Any], prefix: str, others: Collection[str]) -> dict[str, Any]:
    """In formats 1 and 2, a `state_dict` has a key for each of an index's tensors. `others` are the names of
    the module's own entries."""
    if prefix + "header" not in state:
        return {}
    entries = {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }
    return {name: value for name, value in entries.items() if name.partition(".")[0] not in others}


def without_old_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in pickled.items() if name != "_calibrates"}


def register_old_names() -> None:
    """Lets pickle find the classes that have moved."""
    for module_name, classes in _MOVED.items():
        module = sys.modules.setdefault(module_name, types.ModuleType(module_name))
        for name, place in classes.items():
            home, _, current_name = place.partition(":")
            setattr(module, name, getattr(importlib.import_module(home), current_name))
