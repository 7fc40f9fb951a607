"""One index over the ranks of `torch.distributed`."""

from __future__ import annotations

import functools
import json
import math
import re
import warnings
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours, batches, joined, nearest_by_id
from fjlt_torch import _arrays, _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.filter_forms import Given
from fjlt_torch._index.index import Index, Stats
from fjlt_torch._index.planner import merged
from fjlt_torch._index.storage.files import FilePath
from fjlt_torch._sharding import folder
from fjlt_torch._sharding.filters import gathered, layout_of
from fjlt_torch._sharding.ranks import Ranks
from fjlt_torch._tracing import untraceable

__all__ = ["ShardedIndex"]

_P = ParamSpec("_P")
_R = TypeVar("_R")
_SHARD_NAME = re.compile(r"_shard(_\d+)?")


class _Batch(NamedTuple):
    """One rank's queries and filters, as every rank has them."""

    queries: Tensor
    allow: Given | None
    exclude: Given | None


def _collective(
    method: Callable[Concatenate[ShardedIndex, _P], _R],
) -> Callable[Concatenate[ShardedIndex, _P], _R]:
    @functools.wraps(method)
    def on_every_rank(self: ShardedIndex, *arguments: _P.args, **named: _P.kwargs) -> _R:
        with self._ranks.collective(method.__name__):
            return method(self, *arguments, **named)

    return on_every_rank  # type: ignore[return-value]


class ShardedIndex(nn.Module):
    """Each rank holds its own rows, and a search covers them all.

    `add`, `remove`, `len`, `in`, `ids`, `stats` and `state_dict` concern this rank alone. The other
    methods are collective: every rank calls them, and an error on one is raised on all.

    Args:
        dim: As in `Index`, like `metric` and the other `options`. They must agree across ranks.
            With `bits` so must `seed`, which is then 0 by default.
        group: The process group; by default the whole world. With NCCL, the shard lives on the
            current CUDA device.
        timeout: Seconds to wait for the other ranks, which includes the time that they take to
            build their tables at a first search.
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
        options["device"] = (
            self._ranks.device if options.get("device") is None else options["device"]
        )
        if options.get("bits") is not None and options.get("seed") is None:
            options["seed"] = (
                0  # Packed rows can move to another rank only if it has their rotation.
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

    @property
    def ids(self) -> Tensor:
        """The ids that this rank holds, ascending."""
        return self._shard.ids

    def stats(self) -> Stats:
        """Those of this rank's shard."""
        return self._shard.stats()

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Stores rows on this rank. Automatic ids are the rank, modulo the number of ranks.

        An id that two ranks hold is reported by the next collective call.
        """
        shard = self._shard
        ranks = self._ranks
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
        reports = self._ranks.together(
            lambda: [own_settings, store.next_id, len(fresh), only_restored, prepare()]
        )
        settings, next_ids, counts, restored, results = zip(*reports, strict=True)
        _same("the settings", settings)
        if any(counts):
            self._keep_ids_distinct(fresh, counts, all(restored))
        self._next_id = max(self._next_id, *next_ids)
        self._unchecked = []
        self._restored = False
        return list(results)

    def _keep_ids_distinct(self, fresh: Tensor, counts: Any, restored: bool) -> None:
        """Raises on an id that two ranks hold. If both restored it, the lower rank keeps it."""
        ranks = self._ranks
        store = self._shard._current().store
        dropped = []
        for part in batches(max(counts), ranks.size):
            sizes = [len(range(count)[part]) for count in counts]
            theirs = ranks.gather(fresh[part], sizes)
            held = store.find(theirs) >= 0
            held[sum(sizes[: ranks.rank]) : None if restored else sum(sizes[: ranks.rank + 1])] = (
                False
            )
            dropped.append(theirs[held])
            for rank, twice in enumerate(ranks.together(dropped[-1][:1].tolist)):
                if twice and not restored:
                    raise ValueError(
                        f"id {twice[0]} is on rank {rank} and on another; remove it from one"
                    )
        if len(copies := torch.cat(dropped).unique()):
            self._shard.remove(copies)
            warnings.warn(
                f"rank {ranks.rank} loaded {len(copies):,} ids that a lower rank loaded too, and has let "
                "them go. A state_dict holds one rank's rows: load each rank's own, or use save and load",
                stacklevel=2,
            )

    def _batches(
        self, queries: Any, allow: Any, exclude: Any, arguments: Callable[[], list[Any]]
    ) -> tuple[tuple[int, ...], list[int], list[_Batch]]:
        """The shape of this rank's batch, each rank's number of queries, and what to search for."""
        shard = self._shard
        own: dict[str, Any] = {}

        def prepare() -> list[Any]:
            own["given"] = _arrays.tensor("queries", queries, shard.device)
            own["rows"] = shard._queries(own["given"])
            own["filters"] = shard._filters(allow, exclude)
            layouts = map(layout_of, own["filters"])
            return [len(own["rows"]), arguments(), *layouts]

        counts, asked, *layouts = map(list, zip(*self._begin(prepare), strict=True))
        _same("the arguments", asked)
        everyone = self._ranks.gather(own["rows"], counts)
        shape = (0,) if own["given"].shape == (0,) else own["given"].shape[:-1]
        if not any(map(any, layouts)):
            return shape, counts, [_Batch(everyone, None, None)]
        filters = [
            gathered(given, theirs, self._ranks, shard.device)
            for given, theirs in zip(own["filters"], layouts, strict=True)
        ]
        return (
            shape,
            counts,
            [_Batch(*each) for each in zip(everyone.split(counts), *filters, strict=True)],
        )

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
    ) -> Neighbours:
        """The `k` nearest rows of all ranks to this rank's queries, as in `Index.search`.

        Ranks may bring any number of queries, or none, and filters of their own, but the same `k` and
        the same promise.
        """
        shard = self._shard
        ranks = self._ranks
        shape, counts, asked = self._batches(
            queries,
            allow,
            exclude,
            lambda: [_checks.integer("k", k, most=MOST_K), *shard._promise(recall, eps, delta)],
        )
        found: list[Neighbours] = []
        promise: dict[str, Any] = {"recall": recall, "eps": eps, "delta": delta / ranks.size}
        ranks.together(
            lambda: found.extend(
                shard.search(k=k, **batch._asdict(), **promise) for batch in asked
            ),
        )
        distances, ids = (torch.cat(part) for part in zip(*found, strict=True))
        both = ranks.hand_back(
            torch.stack([distances.view(torch.int32).long(), ids]).transpose(0, 1), counts
        )
        bits, ids = both.permute(2, 1, 0, 3).flatten(2)
        nearest = nearest_by_id(bits.int().view(torch.float32), ids, k)
        return Neighbours(*(part.view(*shape, k) for part in nearest))

    forward = search

    @untraceable
    @_collective
    def search_radius(
        self, queries: Any, radius: float, *, allow: Any = None, exclude: Any = None
    ) -> Ball:
        """The rows of all ranks within `radius` of this rank's queries, as in `Index.search_radius`."""
        shard = self._shard
        ranks = self._ranks
        _, counts, asked = self._batches(
            queries,
            allow,
            exclude,
            lambda: [_checks.real("radius", radius, -math.inf, math.inf, "[]")],
        )
        found: list[Ball] = []

        def search() -> list[int]:
            found.append(
                joined([shard.search_radius(radius=radius, **batch._asdict()) for batch in asked])
            )
            return [int(part.sum()) for part in found[0].offsets.diff().split(counts)]

        totals = ranks.together(search)
        received = [theirs[ranks.rank] for theirs in totals]
        offsets = pad(ranks.hand_back(found[0].offsets.diff(), counts).cumsum(1), (1, 0))
        distances, ids = (
            ranks.exchange(part, totals[ranks.rank], received).split(received)
            for part in found[0][1:]
        )
        balls = [Ball(*each) for each in zip(offsets, distances, ids, strict=True)]
        return merged(balls, counts[ranks.rank], shard._state.store)

    @untraceable
    @_collective
    def get(self, ids: Any) -> Tensor:
        """The vectors of this rank's `ids`, from whichever ranks hold them, as in `Index.get`."""
        shard = self._shard
        ranks = self._ranks
        own: list[Tensor] = []

        def prepare() -> int:
            own.append(inputs.id_tensor("ids", ids, shard.device))
            return own[0].numel()

        counts = self._begin(prepare)
        wanted = ranks.gather(own[0].flatten(), counts)
        held = shard._current().store.find(wanted) >= 0
        holders = ranks.hand_back(held.byte(), counts).bool()
        sent = [int(part.sum()) for part in held.split(counts)]
        rows = ranks.exchange(shard.get(wanted[held]), sent, holders.sum(1).tolist())

        def check() -> None:
            if len(missing := own[0].flatten()[~holders.any(0)]):
                raise inputs.unknown_id(int(missing[0]))

        ranks.together(check)
        return rows[holders.nonzero()[:, 1].argsort()].view(*own[0].shape, rows.shape[1])

    @untraceable
    @_collective
    def upsert(self, vectors: Any, ids: Any) -> Tensor:
        """Stores rows on this rank, in place of those that have their ids on any rank."""
        shard = self._shard
        own: list[Tensor] = []

        def prepare() -> int:
            rows = shard._checked(vectors, shard._current().store)[0]
            own.append(inputs.new_ids(ids, len(rows), shard.device)[0])
            return len(rows)

        counts = self._begin(prepare)
        everyones = self._ranks.gather(own[0], counts)
        distinct, times = everyones.unique(return_counts=True)
        if len(twice := distinct[times > 1]):
            raise ValueError(f"id {int(twice[0])} was given on two ranks; nothing was changed")
        # Until the old rows are gone, a failure leaves ids on two ranks, which the next call reports.
        self._unchecked.append(own[0].cpu())
        self._ranks.together(lambda: len(shard.upsert(vectors, own[0])))
        replaced = distinct[
            (shard._current().store.find(distinct) >= 0) & ~torch.isin(distinct, own[0])
        ]
        self._ranks.together(lambda: shard.remove(replaced))
        self._unchecked = []
        self._next_id = max([self._next_id, *(last + 1 for last in distinct[-1:].tolist())])
        return own[0]

    @untraceable
    @_collective
    def build(self) -> ShardedIndex:
        """Builds every rank's tables now, as the first search would. Returns the index."""
        self._begin(lambda: len(self._shard.build()))
        return self

    @untraceable
    @_collective
    def calibrate(self, queries: Any) -> None:
        """Fits the search to queries like those that all the ranks give here, so that they go faster."""
        everyone = self._batches(queries, None, None, list)[2][0].queries
        self._ranks.together(lambda: self._shard.calibrate(everyone))

    @untraceable
    @_collective
    def save(self, path: FilePath) -> None:
        """Writes a folder that every rank can reach. If it fails, an earlier save there still loads."""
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
        """Opens a saved folder. On another number of ranks, the rows are shared out evenly."""
        index = cls(1, group=group, timeout=timeout, device=device, seed=0)
        with index._ranks.collective("load"):
            index._shard, index._next_id = folder.load(path, index._ranks, index._shard.device)
        return index

    def state_dict(self, *arguments: Any, prefix: str = "", **named: Any) -> Any:
        """This rank's shard, under a key that names the rank: a distributed checkpoint would take one
        key on all ranks for one value, and keep a single shard."""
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
