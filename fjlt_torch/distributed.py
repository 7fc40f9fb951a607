"""One index over the ranks of `torch.distributed`."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours, batches, joined, nearest_by_id
from fjlt_torch import _arrays, _checks, _sources
from fjlt_torch._index import columns, inputs
from fjlt_torch._index.asking import Filters
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.graph import with_selves
from fjlt_torch._index.index import Index
from fjlt_torch._index.saving.files import FilePath
from fjlt_torch._index.search.batch import Explanation
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.results import merged, stacked
from fjlt_torch._index.stats import Stats
from fjlt_torch._sharding import folder, labels
from fjlt_torch._sharding.distinct import keep_ids_distinct
from fjlt_torch._sharding.filters import OwnFilters
from fjlt_torch._sharding.ranks import Ranks, default_device
from fjlt_torch._sharding.upsert import Upsert
from fjlt_torch._tracing import untraceable

__all__ = ["ShardedIndex"]

_P = ParamSpec("_P")
_R = TypeVar("_R")
_SHARD_NAME = re.compile(r"_shard(_\d+)?")


class _Batches(NamedTuple):
    """The queries of all the ranks, as every rank has them."""

    shape: tuple[int, ...]  # of this rank's batch
    counts: list[int]
    parts: list[tuple[Tensor, Filters]]  # one for each rank, or one for all if none has a filter


def _collective(
    method: Callable[Concatenate[ShardedIndex, _P], _R],
) -> Callable[Concatenate[ShardedIndex, _P], _R]:
    @functools.wraps(method)
    def on_every_rank(self: ShardedIndex, *arguments: _P.args, **named: _P.kwargs) -> _R:
        with self._ranks.collective(method.__name__):
            return method(self, *arguments, **named)

    return on_every_rank  # type: ignore[return-value]


class ShardedIndex(nn.Module):
    """An index in which each rank holds its own rows, and a search covers them all.

    `add`, `remove`, `select`, `len`, `in`, `ids`, `device`, `stats` and `state_dict` concern this rank
    alone. The other methods are collective: every rank must call them, and an error on one rank is
    raised on all.

    Args:
        dim: The width of the vectors.
        metric: The distance, as in `Index`.
        group: The process group, which is the whole world by default. With NCCL, the shard lives on the
            current CUDA device, unless you give a `device`.
        timeout: How many seconds to wait for the other ranks. That includes any time that they take to
            build their lists during a search.
        **options: Other arguments for `Index`. These, `dim` and `metric` must be the same on every rank.
            With `bits` so must `seed`, which is then 0 by default.
    """

    _restored = False  # from a `state_dict`, since the last collective call
    _has_keys = False  # whether any rank had string ids at the last collective call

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
        if options.get("device") is None:
            options["device"] = default_device(group)
        if options.get("bits") is not None and options.get("seed") is None:
            # Packed rows can move to another rank only if it has their rotation.
            options["seed"] = 0
        self._shard = Index(dim, metric, **options)
        self._next_id = 0  # past every rank's ids, as last heard
        self._unchecked: list[Tensor] = []  # caller's ids that the other ranks have not seen

    def __len__(self) -> int:
        return len(self._shard)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: object) -> bool:
        return id in self._shard

    @property
    def ids(self) -> Tensor:
        """The ids that this rank holds, ascending."""
        return self._shard.ids

    @property
    def device(self) -> torch.device:
        """Where this rank's shard lives."""
        return self._shard.device

    def stats(self) -> Stats:
        """The counts and sizes of this rank's shard."""
        return self._shard.stats()

    def _automatic(self, count: int) -> range:
        first, ranks = max(self._next_id, self._shard._state.store.next_id), self._ranks
        first += (ranks.rank - first) % ranks.size
        return range(first, first + count * ranks.size, ranks.size)

    @untraceable
    def add(self, vectors: Any, ids: Any = None, *, attributes: Any = None) -> Tensor:
        """Stores rows on this rank. The arguments are those of `Index.add`.

        Automatic ids, and the integer ids of rows with string ids, equal the rank modulo the number of
        ranks. If two ranks hold the same id, the next collective call raises an error.
        """
        shard = self._shard
        if ids is None:
            if (source := _sources.if_large("vectors", vectors)) is None:
                vectors = _arrays.tensor("vectors", vectors, shard.device)
            count = len(source) if source else math.prod(vectors.shape[:-1]) * bool(vectors.numel())
            return shard.add(vectors, self._automatic(count), attributes=attributes)
        if (keys := columns.as_keys("ids", ids)) is None:
            added = shard.add(vectors, ids, attributes=attributes)
        else:
            with shard._writing():
                added = shard._write(vectors, keys, False, attributes, self._automatic(keys.size))
        self._unchecked.append(added.to("cpu", copy=True))
        return added

    def remove(self, ids: Any) -> None:
        """Removes the rows with these `ids`, which this rank must hold."""
        self._shard.remove(ids)

    def select(self, where: Any) -> Tensor:
        """The ids of this rank's rows that match `where`, as in `Index.select`."""
        return self._shard.select(where) if len(self) else self.ids

    def _begin(self, prepare: Callable[[], Any]) -> list[Any]:
        """Runs `prepare` on every rank, checks that they agree, and returns what each gave."""
        shard = self._shard
        store = shard._current().store
        fresh = store.ids[:0]
        if self._restored:
            fresh = shard.ids
        elif self._unchecked:
            fresh = torch.cat(self._unchecked).to(shard.device)
            fresh = fresh[store.find(fresh) >= 0].unique()
        only_restored = self._restored and not self._unchecked
        own_settings = shard._settings() | ({"seed": shard.seed} if shard.bits else {})
        kind = "strings" if store.keys is not None else "integers" if store.used else None
        reports = self._ranks.together(
            lambda: [own_settings, kind, store.next_id, len(fresh), only_restored, prepare()]
        )
        settings, kinds, next_ids, counts, restored, results = zip(*reports, strict=True)
        _same("the settings", settings)
        _same("the kind of id", [each or next(filter(None, kinds), None) for each in kinds])
        self._has_keys = "strings" in kinds
        if any(counts):
            keep_ids_distinct(fresh, counts, all(restored), self._has_keys, shard, self._ranks)
        self._next_id = max(self._next_id, *next_ids)
        self._unchecked = []
        self._restored = False
        return list(results)

    def _batches(
        self, queries: Any, filters: Filters, arguments: Callable[[], list[Any]]
    ) -> _Batches:
        shard = self._shard
        own: dict[str, Any] = {}

        def prepare() -> list[Any]:
            own["given"] = _arrays.tensor("queries", queries, shard.device)
            own["rows"] = shard._queries(own["given"])
            own["filters"] = OwnFilters(shard, filters, len(own["rows"]))
            return [len(own["rows"]), arguments(), own["filters"].report]

        counts, asked, reports = map(list, zip(*self._begin(prepare), strict=True))
        _same("the arguments", asked)
        everyone = self._ranks.gather(own["rows"], counts)
        shape = (0,) if own["given"].shape == (0,) else own["given"].shape[:-1]
        if (theirs := own["filters"].everyones(reports, self._ranks)) is None:
            return _Batches(shape, counts, [(everyone, Filters())])
        return _Batches(shape, counts, list(zip(everyone.split(counts), theirs, strict=True)))

    def _on_every_shard(
        self,
        method: Callable[..., _R],
        queries: Any,
        k: int,
        quality: dict[str, Any],
        filters: Filters,
        originals: Any,
    ) -> tuple[tuple[int, ...], list[int], list[_R]]:
        """The shape of this rank's batch, each rank's number of queries, and this shard's results."""
        shape, counts, parts = self._batches(
            queries,
            filters,
            lambda: [
                _checks.integer("k", k, most=MOST_K),
                *self._shard._promise(**quality),
                originals is not None,
            ],
        )
        options = quality | {"delta": quality["delta"] / self._ranks.size, "originals": originals}
        found: list[_R] = []
        self._ranks.together(
            lambda: found.extend(method(rows, k, **own._asdict(), **options) for rows, own in parts)
        )
        return shape, counts, found

    @untraceable
    @_collective
    def search(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest rows on any rank to each of this rank's queries.

        The arguments are those of `Index.search`. Each rank may bring any number of queries, or none,
        and its own filters. All must give the same `k`, `recall` and `eps`. With `originals`, each rank
        reads those of its own rows.
        """
        quality = {"recall": recall, "eps": eps, "delta": delta}
        filters = Filters(allow, exclude, where, same, different)
        shape, counts, found = self._on_every_shard(
            self._shard.search, queries, k, quality, filters, originals
        )
        distances, ids = (torch.cat(part) for part in zip(*found, strict=True))
        both = self._ranks.hand_back(
            torch.stack([distances.view(torch.int32).long(), ids]).transpose(0, 1), counts
        )
        bits, ids = both.permute(2, 1, 0, 3).flatten(2)
        nearest = nearest_by_id(bits.int().view(torch.float32), ids, k)
        return Neighbours(*(part.view(*shape, k) for part in nearest))

    forward = search
    """Calling the index is the same as calling `search`."""

    @untraceable
    @_collective
    def explain(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Explanation:
        """Runs a search, and reports what it did for this rank's queries, summed over the ranks.

        The arguments are those of `Index.search`.
        """
        quality = {"recall": recall, "eps": eps, "delta": delta}
        filters = Filters(allow, exclude, where, same, different)
        shape, counts, found = self._on_every_shard(
            self._shard.explain, queries, k, quality, filters, originals
        )
        work = self._ranks.hand_back(
            torch.cat([torch.stack(each[1:], 1) for each in found]), counts
        )
        routes = self._ranks.together(lambda: [each.route for each in found])
        route = "\n".join(
            f"rank {rank}: {theirs[self._ranks.rank % len(theirs)]}"
            for rank, theirs in enumerate(routes)
        )
        return Explanation(route, *(part.reshape(shape) for part in work.sum(0).T))

    @untraceable
    @_collective
    def search_radius(
        self,
        queries: Any,
        radius: float,
        *,
        recall: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Ball:
        """Finds the rows on any rank that are within `radius` of this rank's queries.

        The arguments are those of `Index.search_radius`.
        """
        shard = self._shard
        ranks = self._ranks
        _, counts, parts = self._batches(
            queries,
            Filters(allow, exclude, where, same, different),
            lambda: [
                _checks.real("radius", radius, -math.inf, math.inf, "[]"),
                *shard._promise(recall, None, 1e-3, is_exact=True),
                originals is not None,
            ],
        )
        found: list[Ball] = []

        def search() -> list[int]:
            options = {"recall": recall, "originals": originals}
            balls = [
                shard.search_radius(rows, radius, **own._asdict(), **options) for rows, own in parts
            ]
            found.append(joined(balls))
            return [int(part.sum()) for part in found[0].offsets.diff().split(counts)]

        totals = ranks.together(search)
        received = [theirs[ranks.rank] for theirs in totals]
        offsets = pad(ranks.hand_back(found[0].offsets.diff(), counts).cumsum(1), (1, 0))
        distances, ids = (
            ranks.exchange(part, totals[ranks.rank], received).split(received)
            for part in found[0][1:]
        )
        balls = [Ball(*each) for each in zip(offsets, distances, ids, strict=True)]
        return merged(balls, counts[ranks.rank], shard.device)

    @untraceable
    def knn_graph(
        self,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        include_self: bool = False,
        where: Any = None,
        same: Any = None,
        different: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest other rows, on any rank, to each of this rank's rows.

        The arguments are those of `Index.knn_graph`.
        """
        shard, own = self._shard, {}

        def prepare() -> int:
            values = [labels.own_values(shard, each) for each in (same, different)]
            own["conditions"] = Conditions.read(where, values[0], values[1], len(shard))
            return len(shard)

        with self._ranks.collective("knn_graph"):
            k = _checks.integer("k", k, most=MOST_K)
            most = max(self._begin(prepare))
        ids, parts = self.ids, []
        for some in batches(most, self._ranks.size * (shard.dim + 4 * k)):
            options: dict[str, Any] = {"recall": recall, "eps": eps, "exclude": ids[some, None]}
            options |= own["conditions"].of(some)._asdict() if own["conditions"] else {}
            parts.append(self.search(shard.get(ids[some]), k, **options))
        found = stacked(parts)
        return with_selves(shard._current().store, found, k, None) if include_self else found

    def _labels(self, ids: Any, takes_padding: bool) -> tuple[tuple[int, ...], labels.Labels]:
        """The shape of this rank's `ids`, and what any rank holds under them."""
        own: list[np.ndarray] = []

        def prepare() -> list[Any]:
            own.append(labels.as_array(ids))
            return own[0].ravel().tolist()

        found = labels.look_up(self._begin(prepare), self._shard, self._ranks)

        def check() -> None:
            for id in set(own[0].ravel()[found.ids < 0].tolist()) - (
                {-1, None} if takes_padding else set()
            ):
                raise inputs.unknown_id(id)

        self._ranks.together(check)
        return own[0].shape, found

    @untraceable
    @_collective
    def keys(self, ids: Any) -> Any:
        """The string ids for this rank's integer `ids`, from whichever ranks hold them."""
        shape, found = self._labels(ids, takes_padding=True)
        if not self._has_keys and (found.ids >= 0).any():
            raise TypeError("this index has integer ids, so there are no strings to return")
        return found.keys.reshape(shape)[()]

    @untraceable
    @_collective
    def attributes(self, ids: Any) -> dict[str, np.ndarray]:
        """The attributes of this rank's `ids`, from whichever ranks hold them."""
        shape, found = self._labels(ids, takes_padding=True)
        return {name: own.as_numpy().reshape(shape) for name, own in found.attributes.items()}

    @untraceable
    @_collective
    def get(self, ids: Any) -> Tensor:
        """The vectors of this rank's `ids`, from whichever ranks hold them, as in `Index.get`."""
        shard = self._shard
        ranks = self._ranks
        if any(self._begin(lambda: columns.as_keys("ids", ids) is not None)):
            shape, found = self._labels(ids, takes_padding=False)
            ids = found.ids.reshape(shape)
        own = inputs.id_tensor("ids", ids, shard.device)
        counts = ranks.together(own.numel)
        wanted = ranks.gather(own.flatten(), counts)
        held = shard._current().store.find(wanted) >= 0
        holders = ranks.hand_back(held.byte(), counts).bool()
        sent = [int(part.sum()) for part in held.split(counts)]
        rows = ranks.exchange(shard.get(wanted[held]), sent, holders.sum(1).tolist())

        def check() -> None:
            if len(missing := own.flatten()[~holders.any(0)]):
                raise inputs.unknown_id(int(missing[0]))

        ranks.together(check)
        return rows[holders.nonzero()[:, 1].argsort()].view(*own.shape, rows.shape[1])

    @untraceable
    @_collective
    def upsert(self, vectors: Any, ids: Any, *, attributes: Any = None) -> Tensor:
        """Stores rows on this rank, in place of those that have the same ids on any rank.

        The arguments are those of `Index.upsert`.
        """
        shard = self._shard
        write = Upsert(shard, self._ranks, vectors, ids, attributes)
        reports = self._begin(write.checked)
        own = write.agreed(reports, self._automatic, self._has_keys)
        # Until the old rows are gone, a failure leaves ids on two ranks, which the next call reports.
        self._unchecked.append(own.cpu())
        self._next_id = max(self._next_id, write.carried_out())
        self._unchecked = []
        return own

    @untraceable
    @_collective
    def build(self) -> ShardedIndex:
        """Fits every rank's lists now, as in `Index.build`. Returns the index."""
        self._begin(lambda: len(self._shard.build()))
        return self

    @untraceable
    @_collective
    def calibrate(self, queries: Any) -> None:
        """Fits the search to the `queries` of all the ranks, as `Index.calibrate` does."""
        everyone = self._batches(queries, Filters(), list).parts[0][0]
        self._ranks.together(lambda: self._shard.calibrate(everyone))

    @untraceable
    @_collective
    def save(self, path: FilePath) -> None:
        """Writes the index to a folder. If it fails, an earlier save there still loads.

        Args:
            path: A folder that every rank can reach.
        """
        self._begin(list)
        folder.save(path, self._shard, self._next_id, self._ranks)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        group: Any = None,
        timeout: float = 300.0,
        device: _checks.Device = None,
    ) -> ShardedIndex:
        """Opens a saved index. On another number of ranks, the rows are divided evenly.

        Args:
            path: The folder that `save` wrote.
            group: The process group, which is the whole world by default.
            timeout: How many seconds to wait for the other ranks.
            device: Where this rank's shard will live. The default follows the group's backend.
        """
        index = cls(1, group=group, timeout=timeout, device=device, seed=0)
        with index._ranks.collective("load"):
            index._shard, index._next_id = folder.load(path, index._ranks, index._shard.device)
        return index

    def state_dict(self, *arguments: Any, prefix: str = "", **named: Any) -> Any:
        """This rank's shard, under a key that names the rank. Each key starts with `prefix`.

        A distributed checkpoint would treat a key that all ranks share as one value, and keep only one
        shard.
        """
        state = super().state_dict(*arguments, prefix=prefix, **named)
        plain = f"{prefix}_shard."
        for key in [key for key in state if key.startswith(plain)]:
            state[f"{prefix}_shard_{self._ranks.rank}.{key[len(plain) :]}"] = state.pop(key)
        return state

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__("_shard" if _SHARD_NAME.fullmatch(name) else name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Takes the only shard that is there, or this rank's if every rank's is."""
        heads = {
            key: key[len(prefix) :].partition(".")[0] for key in state if key.startswith(prefix)
        }
        heads = {key: head for key, head in heads.items() if _SHARD_NAME.fullmatch(head)}
        names = set(heads.values())
        if len(names) > 1 and names != {f"_shard_{rank}" for rank in range(self._ranks.size)}:
            rest[-1].append(
                f"{len(names)} shards do not fit {self._ranks.size} ranks; use save and load"
            )
            return
        for key, head in heads.items():
            value = state.pop(key)
            if len(names) == 1 or head == f"_shard_{self._ranks.rank}":
                state[f"{prefix}_shard{key[len(prefix + head) :]}"] = value
        if names:
            self._restored = True
            self._unchecked = []
        super()._load_from_state_dict(state, prefix, *rest)

    def __repr__(self) -> str:
        return f"ShardedIndex(rank={self._ranks.rank} of {self._ranks.size}, {self._shard.extra_repr()})"


def _same(what: str, values: Any) -> None:
    for rank, value in enumerate(values):
        if value != values[0]:
            raise ValueError(
                f"{what} must be the same on every rank, but rank 0 has {json.dumps(values[0])} and "
                f"rank {rank} has {json.dumps(value)}"
            )
