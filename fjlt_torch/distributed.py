"""One index over the ranks of `torch.distributed`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fjlt_kernels import Ball, Neighbours
from fjlt_torch import _checks
from fjlt_torch._convert import arrays, sources
from fjlt_torch._convert.ids import HOST, read_ids, string_ids
from fjlt_torch._format.files import FilePath
from fjlt_torch._index.arguments import checked_k, checked_promise, checked_radius
from fjlt_torch._index.index import Index
from fjlt_torch._index.module import engine_of, note_in_header, settings_of
from fjlt_torch._index.search.batch import Explanation
from fjlt_torch._index.search.filter import given_filters
from fjlt_torch._index.stats import Stats
from fjlt_torch._sharding import folder, labels, searches, upsert
from fjlt_torch._sharding.ranks import Ranks, default_device
from fjlt_torch._sharding.shards import Shards, agreed
from fjlt_torch._sharding.state_dict import SHARD_NAME, choose_own_shard, name_the_rank
from fjlt_torch._tracing import untraceable

__all__ = ["ShardedIndex"]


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
        first, ranks = max(self._next_id, engine_of(self._shard).view.store.next_id), self._ranks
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
            if (source := sources.if_large("vectors", vectors)) is None:
                vectors = arrays.tensor("vectors", vectors, shard.device)
            count = len(source) if source else math.prod(vectors.shape[:-1]) * bool(vectors.numel())
            return shard.add(vectors, self._automatic(count), attributes=attributes)
        ids = list(ids) if isinstance(ids, Iterator) else ids
        keys = string_ids("ids", ids)
        with engine_of(shard).write() as transaction:
            numbers = None if keys is None else self._automatic(keys.size)
            added = transaction.insert(vectors, ids, attributes, numbers=numbers)
        self._unchecked.append(added.to("cpu", copy=True))
        return added

    def remove(self, ids: Any) -> None:
        """Removes the rows with these `ids`, which this rank must hold."""
        self._shard.remove(ids)

    def set_attributes(self, ids: Any, attributes: Any) -> None:
        """Changes the `attributes` of the rows with these `ids`, which this rank must hold."""
        self._shard.set_attributes(ids, attributes)

    def select(self, where: Any) -> Tensor:
        """The ids of this rank's rows that match `where`, as in `Index.select`."""
        return self._shard.select(where) if len(self) else self.ids

    @contextlib.contextmanager
    def _collective(self, call: str) -> Iterator[Shards]:
        """Encloses a call that every rank makes."""
        shard, engine = self._shard, engine_of(self._shard)
        with self._ranks.collective(call):
            store = engine.read().store
            new_ids = shard.ids if self._restored else store.ids[:0]
            if self._unchecked and not self._restored:
                new_ids = torch.cat(self._unchecked).to(shard.device)
                new_ids = new_ids[store.find(new_ids) >= 0].unique()
            del store  # It would keep an old buffer alive.
            settings = settings_of(shard) | ({"seed": shard.seed} if shard.bits else {})
            shards = agreed(engine, self._ranks, settings, new_ids)
            self._next_id, self._unchecked, self._restored = (
                max(self._next_id, shards.next_id),
                [],
                False,
            )
            yield shards

    @untraceable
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
        with self._collective("search") as shards:
            quality = searches.Quality.of(shards, recall, eps, delta)
            filters = given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            )
            return searches.search(shards, queries, checked_k(k), quality, filters, originals)

    forward = search
    """Calling the index is the same as calling `search`."""

    @untraceable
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
        with self._collective("explain") as shards:
            quality = searches.Quality.of(shards, recall, eps, delta)
            filters = given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            )
            return searches.explain(shards, queries, checked_k(k), quality, filters, originals)

    @untraceable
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
        with self._collective("search_radius") as shards:
            radius = checked_radius(shards.store.metric, radius)
            promise = checked_promise(shards.store.metric, recall, None, is_exact=True)
            filters = given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            )
            return searches.search_radius(shards, queries, radius, promise, filters, originals)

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
        with self._collective("knn_graph") as shards:
            quality = searches.Quality.of(shards, recall, eps)
            conditions = given_filters(where=where, same=same, different=different)
            return searches.knn_graph(shards, checked_k(k), quality, include_self, conditions)

    @untraceable
    def keys(self, ids: Any) -> Any:
        """The string ids for this rank's integer `ids`, from whichever ranks hold them."""
        with self._collective("keys") as shards:
            ids = read_ids("ids", ids, HOST)
            found = labels.known(shards, ids, takes_padding=True)
            if not shards.has_keys and (found.ids >= 0).any():
                raise TypeError("this index has integer ids, so there are no strings to return")
            return found.keys.reshape(ids.shape)[()]

    @untraceable
    def attributes(self, ids: Any) -> dict[str, np.ndarray]:
        """The attributes of this rank's `ids`, from whichever ranks hold them."""
        with self._collective("attributes") as shards:
            ids = read_ids("ids", ids, HOST)
            columns = labels.known(shards, ids, takes_padding=True).attributes
            return {name: values.as_numpy().reshape(ids.shape) for name, values in columns.items()}

    @untraceable
    def get(self, ids: Any) -> Tensor:
        """The vectors of this rank's `ids`, from whichever ranks hold them, as in `Index.get`."""
        with self._collective("get") as shards:
            ids = read_ids("ids", ids, HOST)
            numbers = ids
            if any(self._ranks.share(not isinstance(ids, Tensor))):
                numbers = labels.known(shards, ids, takes_padding=False).ids
            rows = labels.vectors(
                shards, torch.as_tensor(numbers).flatten().to(self.device), self._shard.dtype
            )
            return rows.view(*ids.shape, rows.shape[1])

    @untraceable
    def upsert(self, vectors: Any, ids: Any, *, attributes: Any = None) -> Tensor:
        """Stores rows on this rank, in place of those that have the same ids on any rank.

        The arguments are those of `Index.upsert`.
        """
        with self._collective("upsert") as shards:
            rows = upsert.labelled(shards, ids, attributes, self._automatic)
            # Until the old rows are gone, a failure leaves ids on two ranks, which the next call reports.
            self._unchecked = [rows.ids]
            all_ids, own_ids = (
                upsert.store_here(shards, vectors, rows),
                rows.ids.to(self.device, copy=True),
            )
            upsert.drop_moved(shards, all_ids, own_ids)
            self._unchecked = []
            if len(all_ids):
                self._next_id = max(self._next_id, int(all_ids[-1]) + 1)
            return own_ids

    @untraceable
    def build(self) -> ShardedIndex:
        """Fits every rank's lists now, as in `Index.build`. Returns the index."""
        with self._collective("build"):
            self._shard.build()
        return self

    @untraceable
    def calibrate(self, queries: Any) -> None:
        """Fits the search to the `queries` of all the ranks, as `Index.calibrate` does."""
        with self._collective("calibrate") as shards:
            self._shard.calibrate(searches.gathered(shards, queries, {}, []).parts[0][0])

    @untraceable
    def save(self, path: FilePath) -> None:
        """Writes the index to a folder. If it fails, an earlier save there still loads.

        Args:
            path: A folder that every rank can reach.
        """
        with self._collective("save"):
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
        """This rank's shard, under a key that names the rank. Each key starts with `prefix`."""
        note_in_header(self._shard, ranks=self._ranks.size)
        state = super().state_dict(*arguments, prefix=prefix, **named)
        name_the_rank(state, prefix, self._ranks.rank)
        return state

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__("_shard" if SHARD_NAME.fullmatch(name) else name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        try:
            self._restored |= choose_own_shard(state, prefix, self._ranks)
        except ValueError as error:
            rest[-1].append(str(error))  # torch raises these errors together.
        super()._load_from_state_dict(state, prefix, *rest)

    def __repr__(self) -> str:
        return f"ShardedIndex(rank={self._ranks.rank} of {self._ranks.size}, {self._shard.extra_repr()})"
