"""One index over the ranks of `torch.distributed`."""

from __future__ import annotations

import json
import math
import os
import re
import secrets
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from fjlt_kernels import Neighbours, batches, nearest_by_id
from fjlt_torch import _arrays, _checks
from fjlt_torch._collective import Ranks
from fjlt_torch._index.base import MOST_K, load_file
from fjlt_torch._index.index import Index
from fjlt_torch._index.storage import files
from fjlt_torch._index.storage.contents import Contents, with_header
from fjlt_torch._index.storage.files import FilePath

__all__ = ["ShardedIndex"]

_MANIFEST = "shards.safetensors"
_SHARD = re.compile(r"shard-[0-9a-f]{8}-\d+\.safetensors")


class ShardedIndex(nn.Module):
    """Each rank holds its own rows, and a search covers them all.

    `add`, `remove`, `len` and `in` concern this rank alone. `search`, `calibrate`, `save` and `load`
    are collective: every rank calls them, and an error on one is raised on all.

    Args:
        dim: As in `Index`, like `metric` and the other `options`. They must agree across ranks.
        group: The process group; by default the whole world. With NCCL, the shard lives on the
            current CUDA device.
        timeout: Seconds to wait for the other ranks, which includes the time that they take to
            build their tables at a first search.
    """

    def __init__(
        self,
        dim: int,
        metric: str = "l2",
        *,
        group: Any = None,
        timeout: float = 300.0,
        **options: Any,
    ) -> None:
        super().__init__()
        self._ranks = Ranks(group, _checks.real("timeout", timeout, 0, math.inf))
        options["device"] = (
            self._ranks.device if options.get("device") is None else options["device"]
        )
        self._shard = Index(dim, metric, **options)
        self._next_id = 0  # past every rank's ids, as last heard
        self._unchecked: list[Tensor] = []  # caller's ids that the other ranks have not seen

    def __len__(self) -> int:
        return len(self._shard)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: object) -> bool:
        return id in self._shard

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Stores rows on this rank. Automatic ids are the rank, modulo the number of ranks.

        An id that two ranks hold is reported by the next collective call.
        """
        shard, ranks = self._shard, self._ranks
        if ids is not None:
            self._unchecked.append(shard.add(vectors, ids).cpu())
            return self._unchecked[-1].to(shard.device, copy=True)
        vectors = _arrays.tensor("vectors", vectors, shard.device)
        first = max(self._next_id, shard._state.store.next_id)
        first += (ranks.rank - first) % ranks.size
        count = math.prod(vectors.shape[:-1]) if vectors.numel() else 0
        return shard.add(vectors, range(first, first + count * ranks.size, ranks.size))

    def remove(self, ids: Any) -> None:
        """Removes rows that this rank holds."""
        self._shard.remove(ids)

    def _begin(self, call: str, prepare: Any) -> list[Any]:
        """Runs `prepare` on every rank, checks that they agree, and returns what each gave."""
        shard, store = self._shard, self._shard._state.store
        fresh = torch.cat([store.ids[:0].cpu(), *self._unchecked]).to(shard.device)
        fresh = fresh[store.find(fresh) >= 0].unique()
        reports = self._ranks.together(
            call, lambda: [shard._settings(), store.next_id, len(fresh), prepare()]
        )
        settings, next_ids, counts, results = zip(*reports, strict=True)
        _same("the settings", settings)
        for part in batches(max(counts), self._ranks.size) if any(counts) else ():
            sizes = [len(range(count)[part]) for count in counts]
            theirs = self._ranks.gather(fresh[part], sizes)
            held = store.find(theirs) >= 0
            held.split(sizes)[self._ranks.rank].fill_(False)
            for rank, twice in enumerate(self._ranks.together(call, theirs[held][:1].tolist)):
                if twice:
                    raise ValueError(
                        f"id {twice[0]} is on rank {rank} and on another; remove it from one"
                    )
        self._next_id, self._unchecked = max(self._next_id, *next_ids), []
        return list(results)

    def search(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
    ) -> Neighbours:
        """The `k` nearest rows of all ranks to this rank's queries, as in `Index.search`.

        Ranks may bring any number of queries, or none, but the same `k` and the same promise.
        """
        shard, ranks, own = self._shard, self._ranks, {}

        def prepare() -> list[Any]:
            own["given"] = _arrays.tensor("queries", queries, shard.device)
            own["rows"] = shard._queries(own["given"])
            return [
                len(own["rows"]),
                _checks.integer("k", k, most=MOST_K),
                *shard._promise(recall, eps, delta),
            ]

        reports = self._begin("search", prepare)
        _same("k, recall, eps and delta", [report[1:] for report in reports])
        counts = [report[0] for report in reports]
        everyone = ranks.gather(own["rows"], counts)

        def search() -> None:
            found = shard.search(everyone, k, recall=recall, eps=eps, delta=delta / ranks.size)
            own.update(found._asdict())

        ranks.together("search", search)
        distances, ids = (
            ranks.hand_back(own[name], counts).transpose(0, 1).flatten(1)
            for name in Neighbours._fields
        )
        shape = (0, k) if own["given"].shape == (0,) else (*own["given"].shape[:-1], k)
        return Neighbours(*(part.view(shape) for part in nearest_by_id(distances, ids, k)))

    forward = search

    def calibrate(self, queries: Any) -> None:
        """Makes `recall=` hold for queries like those that all the ranks give here."""
        shard, own = self._shard, []

        def prepare() -> int:
            own.append(shard._queries(_arrays.tensor("queries", queries, shard.device)))
            return len(own[0])

        counts = self._begin("calibrate", prepare)
        shard.calibrate(self._ranks.gather(own[0], counts))

    def save(self, path: FilePath) -> None:
        """Writes a folder that every rank can reach. If it fails, an earlier save there still loads."""
        folder, ranks = Path(path), self._ranks

        def prepare() -> str:
            folder.mkdir(exist_ok=True)
            return secrets.token_hex(4)

        def write() -> int:
            self._shard.save(folder / names[ranks.rank])
            return len(self)

        token = self._begin("save", prepare)[0]
        names = [f"shard-{token}-{rank}.safetensors" for rank in range(ranks.size)]
        rows = ranks.together("save", write)

        def commit() -> None:
            if ranks.rank == 0:
                facts = {
                    "kind": "ShardedIndex",
                    "files": names,
                    "rows": rows,
                    "next_id": self._next_id,
                }
                files.write(folder / _MANIFEST, with_header({}, facts))
                for old in folder.iterdir():
                    if _SHARD.fullmatch(old.name) and old.name not in names:
                        old.unlink()

        ranks.together("save", commit)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        group: Any = None,
        timeout: float = 300.0,
        device: _checks.Device = None,
    ) -> ShardedIndex:
        """Opens a saved folder. On another number of ranks, the rows are shared out evenly."""
        index = cls(1, group=group, timeout=timeout, device=device, seed=0)
        index._ranks.together("load", lambda: index._read(Path(path)))
        return index

    def _read(self, folder: Path) -> None:
        saved = Contents.parse(
            files.read(folder / _MANIFEST, torch.device("cpu")).tensors, os.fspath(folder)
        )
        names, rows = saved.fact("files", list), saved.fact("rows", list)
        saved.require(names and all(_SHARD.fullmatch(str(name)) for name in names), "files")
        saved.require(len(rows) == len(names) and all(type(count) is int for count in rows), "rows")
        self._next_id, ranks, device = saved.count("next_id"), self._ranks, self._shard.device

        def part(i: int, where: _checks.Device) -> Index:
            shard = load_file(folder / names[i], where, False)
            saved.require(type(shard) is Index and len(shard) == rows[i], names[i])
            return shard  # type: ignore[return-value]

        if len(names) == ranks.size:
            self._shard = part(ranks.rank, device)
            return
        first, end = (sum(rows) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        starts = [sum(rows[:i]) for i in range(len(rows))]
        wanted = [
            i for i, start in enumerate(starts) if start < end and start + rows[i] > first
        ] or [0]
        for i in wanted:
            old = part(i, "cpu")
            if i == wanted[0]:
                settings = {name: getattr(old, name) for name in old._arguments}
                self._shard = Index(**settings, seed=old.seed, device=device)
                sample = old._state.tables.sample
                self._shard.calibrate(None if sample is None else sample.to(device))
            some = slice(max(0, first - starts[i]), max(0, end - starts[i]))
            self._shard.add(*(column[some].to(device) for column in old._state.store.live_rows()))

    def __repr__(self) -> str:
        return f"ShardedIndex(rank={self._ranks.rank} of {self._ranks.size}, {self._shard.extra_repr()})"


def _same(what: str, values: Any) -> None:
    for rank, value in enumerate(values):
        if value != values[0]:
            raise ValueError(
                f"{what} must be the same on every rank, but rank 0 has {json.dumps(values[0])} and "
                f"rank {rank} has {json.dumps(value)}"
            )
