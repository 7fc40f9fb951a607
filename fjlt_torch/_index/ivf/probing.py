"""Searching a table with lists: at given parameters, or within a proved factor."""

from __future__ import annotations

import math

from torch import Tensor

from fjlt_kernels import Filter, Neighbours, Rows, SearchParams
from fjlt_torch._index.ivf import flat
from fjlt_torch._index.ivf.build import IVF
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.storage.store import Store

_GUESS_N_PROBE = 16
_GUESS_SIGMAS = 1.0
# True bounds take over where a query's squared tail is this many times its usual share of the k-th key,
# or passes that key over this number. On images, descriptors and sentence embeddings, that is so for
# about one query in a hundred, beyond which the calibration sees little.
_UNUSUAL = 3.0


def sketch_share(ivf: IVF) -> float:
    """The part of a squared distance that the table sees, on average."""
    for_rows = ivf.table.for_rows
    return (
        1.0
        if for_rows is None or for_rows.basis is not None
        else for_rows.width / len(for_rows.origin)
    )


def is_narrow(ivf: IVF) -> bool:
    """Whether the table leaves coordinates out, so that its uppers are no bounds."""
    return ivf.tail_noise > 0 or sketch_share(ivf) < 1


def estimating(ivf: IVF) -> IVF:
    """With the preconditioner for queries whose keys are the likeliest values."""
    if ivf.coordinates is None:
        return ivf
    return ivf._replace(table=ivf.table._replace(for_queries=ivf.coordinates.for_estimates))


def noisy_params(ivf: IVF, rank: int, sigmas: float, tail_sigmas: float) -> SearchParams:
    """For every list, with room for this many sigmas of rounding and sketching, and of the tails."""
    width = ivf.table.for_rows.width if ivf.table.for_rows else 1
    return SearchParams(
        rank=rank,
        first_rows=flat.first_rows(rank, None),
        margin=flat.margin_for(sigmas, ivf.table),
        stretch=1 + 2 * sigmas * math.sqrt(2 * (1 - sketch_share(ivf)) / width),
        tail=max(tail_sigmas, 0.01) * ivf.tail_noise,
        tail_guard=ivf.tail_share and max(_UNUSUAL, 1 / (_UNUSUAL * ivf.tail_share)),
    )


def probe(
    queries: Tensor,
    store: Store,
    rows: Rows,
    ivf: IVF,
    params: SearchParams,
    k: int,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
) -> Neighbours:
    """A query that a narrow table cannot serve, because it lies in what that leaves out, goes on in a
    table at full width. So none costs much more than a flat scan."""
    table = ivf.table
    if queries.shape[0] > 4 and is_narrow(ivf):
        params = params._replace(patience=store.live // 48 + 16 * k + 256)
    found, unfinished = flat.in_parts(queries, rows, table, params, k, filter, known, pending)
    if unfinished is None:
        return found
    some = unfinished.nonzero()[:, 0]
    so_far = Neighbours(found.distances[some], found.ids[some])
    filter = filter and filter.of(some)
    if flat.is_direct(queries[some], store.live, k):
        again = probe(
            queries[some], store, rows, ivf, params._replace(patience=2**62), k, filter, so_far
        )
    else:
        assert table.lists is not None and ivf.rotation is not None
        slots = table.slots[: len(table.slots) - len(table.lists.homes)]
        coordinates = Coordinates.of(ivf.rotation, rows.metric)
        exact = params.margin >= 1
        again = flat.search_slots(
            queries[some], store, rows, slots[slots >= 0], k, coordinates, exact, filter, so_far
        )
    found.distances[some], found.ids[some] = again
    return found


def shrink_for(eps: float, metric: str) -> float:
    """A row need only be found if it is nearer than the k-th by the factor that was allowed."""
    return 1 / (math.sqrt(1 + eps) if metric == "cosine" else 1 + eps)


def bounded(
    queries: Tensor,
    store: Store,
    rows: Rows,
    ivf: IVF,
    k: int,
    eps: float,
    delta: float,
    filter: Filter | None = None,
    pending: range = range(0),
) -> Neighbours:
    """The k nearest to within 1 + eps. docs/guarantees.md gives the argument."""
    shrink = shrink_for(eps, rows.metric)
    if eps > 0 and sketch_share(ivf) < 1:
        # Laurent and Massart's chi-square bound on what the sketch adds to any of k distances.
        assert ivf.table.for_rows is not None
        tail = math.log(k / delta) / ivf.table.for_rows.width
        shrink *= math.sqrt(min(1.0, sketch_share(ivf) * (1 + 2 * math.sqrt(tail) + 2 * tail)))
    params = SearchParams(rank=k, first_rows=flat.first_rows(k, filter), shrink=shrink)
    if eps == 0 and not is_narrow(ivf):
        return probe(queries, store, rows, ivf, params, k, filter, pending=pending)
    quick = noisy_params(ivf, k, _GUESS_SIGMAS, _GUESS_SIGMAS)._replace(
        first_rows=params.first_rows,
        tail_guard=0.0,
        log_n_probe=math.log(_GUESS_N_PROBE),
        patience=16 * k + 256,
    )
    guess = flat.in_parts(queries, rows, estimating(ivf).table, quick, k, filter, pending=pending)[
        0
    ]
    return probe(queries, store, rows, ivf, params._replace(rank=0), k, filter, guess)
