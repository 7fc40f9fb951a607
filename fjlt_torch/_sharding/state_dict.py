"""A rank's shard in a `state_dict`, under a key that names the rank.

A distributed checkpoint would treat a key that all ranks share as one value, and keep only one shard.
"""

from __future__ import annotations

import re
from typing import Any

import torch

from fjlt_torch._format.contents import Contents
from fjlt_torch._format.state_dict import unpack
from fjlt_torch._sharding.ranks import Ranks

SHARD_NAME = re.compile(r"_shard(_\d+)?")
_REMEDY = "load each rank's own state_dict on as many ranks, or use save and load"


def name_the_rank(state: dict[str, Any], prefix: str, rank: int) -> None:
    plain = f"{prefix}_shard."
    for key in [key for key in state if key.startswith(plain)]:
        state[f"{prefix}_shard_{rank}.{key.removeprefix(plain)}"] = state.pop(key)


def _check_ranks(packed: Any, ranks: Ranks) -> None:
    """Formats before 5 do not say how many ranks there were."""
    header = Contents.parse(unpack(packed, torch.device("cpu"), only="header"), "the state_dict")
    if "ranks" in header.facts and header.count("ranks") > ranks.size:
        raise ValueError(
            f"the state_dict holds one of {header.count('ranks')} shards, but there are only "
            f"{ranks.size} ranks; {_REMEDY}"
        )


def choose_own_shard(state: dict[str, Any], prefix: str, ranks: Ranks) -> bool:
    """Leaves only this rank's entries, under the plain name. Returns whether there are any."""
    heads = {
        key: key.removeprefix(prefix).partition(".")[0] for key in state if key.startswith(prefix)
    }
    heads = {key: head for key, head in heads.items() if SHARD_NAME.fullmatch(head)}
    entries = {key: state.pop(key) for key in heads}
    names, own_name = set(heads.values()), f"_shard_{ranks.rank}"
    if len(names) > 1 and names != {f"_shard_{rank}" for rank in range(ranks.size)}:
        raise ValueError(f"{len(names)} shards do not fit {ranks.size} ranks; use save and load")
    if names and not names & {own_name, "_shard"}:
        raise ValueError(
            f"the state_dict holds only the rows of rank {min(names).removeprefix('_shard_')}, but this is "
            f"rank {ranks.rank}; {_REMEDY}"
        )
    chosen = {
        key.removeprefix(prefix + head): entries[key]
        for key, head in heads.items()
        if head in (own_name, "_shard")
    }
    if "._extra_state" in chosen:
        _check_ranks(chosen["._extra_state"], ranks)
    state.update({f"{prefix}_shard{name}": value for name, value in chosen.items()})
    return bool(chosen)
