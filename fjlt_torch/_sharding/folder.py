"""The folder of a saved `ShardedIndex`: a file for each shard, and a manifest that names them.

A save writes files under new names, and the manifest last. So the folder holds a whole save at every
moment, and what is left of others is deleted afterwards.
"""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import sys
from pathlib import Path

import torch

from fjlt_torch import _checks
from fjlt_torch._format import files
from fjlt_torch._format.contents import Contents, with_header
from fjlt_torch._index.index import Index, options_of
from fjlt_torch._index.module import engine_of, kind_of, load_file
from fjlt_torch._sharding.ranks import Ranks

MANIFEST = "shards.safetensors"
_SHARD = re.compile(r"shard-[0-9a-f]{8}-\d+\.safetensors")
_LEFT_OVER = re.compile(rf"{_SHARD.pattern}|\.saving-[0-9a-f]{{8}}|\.[0-9a-f.]+\.partial")


def _manifest(folder: Path) -> Contents:
    tensors = files.read(folder / MANIFEST, torch.device("cpu")).tensors
    saved = Contents.parse(tensors, os.fspath(folder))
    names = saved.fact("files", list)
    rows = saved.fact("rows", list)
    saved.require(names and all(_SHARD.fullmatch(str(name)) for name in names), "files")
    saved.require(len(rows) == len(names) and all(type(count) is int for count in rows), "rows")
    return saved


def _clear(folder: Path) -> None:
    """Deletes whatever savers have made that the manifest does not name."""
    with contextlib.suppress(OSError, ValueError):
        kept = _manifest(folder).facts["files"] if (folder / MANIFEST).exists() else []
        for old in folder.iterdir():
            if _LEFT_OVER.fullmatch(old.name) and old.name not in kept:
                old.unlink()


def save(path: files.FilePath, shard: Index, next_id: int, ranks: Ranks) -> None:
    with contextlib.ExitStack() as held:

        def begin() -> str | None:
            """Rank 0 holds the folder's lock throughout, so that savers take turns."""
            folder = files.as_path(path)
            if ranks.rank:
                return None
            folder.mkdir(exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                held.callback(os.close, descriptor)
                with contextlib.suppress(OSError):  # Some network file systems have no locks.
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
            held.callback(_clear, folder)
            token = secrets.token_hex(4)
            (folder / f".saving-{token}").touch()
            return token

        token = ranks.together(begin)[0]
        folder = files.as_path(path)
        names = [f"shard-{token}-{rank}.safetensors" for rank in range(ranks.size)]

        def write() -> int:
            if not (folder / f".saving-{token}").exists():
                raise ValueError(
                    f"{folder} on rank {ranks.rank} is not the folder that rank 0 is saving to; give "
                    "every rank the path of one folder that all can reach"
                )
            shard.save(folder / names[ranks.rank])
            return len(shard)

        rows = ranks.together(write)

        def commit() -> None:
            if ranks.rank:
                return
            if missing := [name for name in names if not (folder / name).exists()]:
                raise FileNotFoundError(f"{missing[0]} vanished from {folder} during the save")
            facts = {"kind": "ShardedIndex", "files": names, "rows": rows, "next_id": next_id}
            files.write(folder / MANIFEST, with_header({}, facts))
            held.close()

        ranks.together(commit)


def _own_share(folder: Path, saved: Contents, ranks: Ranks, device: torch.device) -> Index:
    names = saved.facts["files"]
    rows = saved.facts["rows"]

    def part(i: int, where: _checks.Device) -> Index:
        shard = load_file(folder / names[i], where, False)
        saved.require(kind_of(shard) == "Index" and len(shard) == rows[i], names[i])
        return shard  # type: ignore[return-value]

    if len(names) == ranks.size:
        return part(ranks.rank, device)
    first, end = (sum(rows) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
    starts = [sum(rows[:i]) for i in range(len(rows))]
    wanted = [i for i, start in enumerate(starts) if start < end and start + rows[i] > first] or [0]
    for i in wanted:
        old = part(i, "cpu")
        store, sample = engine_of(old).view.store, engine_of(old).view.sample
        if i == wanted[0]:
            shard = Index(old.dim, old.metric, **options_of(old), seed=old.seed, device=device)
            shard.calibrate(None if sample is None else sample.to(device))
        saved.require(not old.bits or old.seed == shard.seed, "seed")
        share = slice(max(0, first - starts[i]), max(0, end - starts[i]))
        with engine_of(shard).write() as transaction:
            transaction.copy(store, store.live_slots()[share], keeps_numbers=True)
    return shard


def load(path: files.FilePath, ranks: Ranks, device: torch.device) -> tuple[Index, int]:
    """This rank's shard, and the next id. If a save lands meanwhile, all ranks start again."""
    loaded: list[tuple[Index, int]] = []

    def attempt() -> list[str] | None:
        folder = files.as_path(path)
        saved = _manifest(folder)
        try:
            loaded[:] = [(_own_share(folder, saved, ranks, device), saved.count("next_id"))]
        except FileNotFoundError:
            if _manifest(folder).facts["files"] == saved.facts["files"]:
                raise
            return None
        return saved.facts["files"]

    for _ in range(8):
        seen = ranks.together(attempt)
        if seen[0] and seen.count(seen[0]) == len(seen):
            return loaded[0]
    raise ValueError(
        f"the ranks find different saves at their paths, of which this one's is {path}"
    )
