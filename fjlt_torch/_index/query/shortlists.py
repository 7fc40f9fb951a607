"""The rows of a compact index whose originals may be among each query's nearest.

A scan gives each row an interval for its true distance, from its code and its own error. A query's limit is
the k-th least upper end, and its candidates are the rows whose lower ends are within that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Bounded, Estimated, Table
from fjlt_torch._index import costs
from fjlt_torch._index.calibration.model import rounding_sigmas, sure_sigmas
from fjlt_torch._index.host import places_of
from fjlt_torch._index.ivf.codecs.packed import PackedCodec, rough_slots
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.errors import errors_of, intervals_of, largest_error, reach_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.batch import QueryBatch, divided
from fjlt_torch._index.search.plan import is_small
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.view import Promise, Request, View

MOST_PAIRS = 2**22  # of a query and a candidate, that are held at once
# These shares of the allowed misses go to the choice of lists, and to the intervals. They may overlap,
# because wide intervals also make a query probe more lists.
_SEARCH_SHARE, _INTERVAL_SHARE = 0.7, 0.4
_SEARCH_SHARE_OF_SIGNS = 0.45  # Lists are calibrated on the codes, which differ most with one bit.
_MOST_LISTED = 16  # times k. A query that allows no more rows than this reads them all.
# So many candidates, times k, mean that the errors are large beside the gaps between rows.
_CROWDED = 48
_CROWDED_SHARE = 0.8  # of the one-sided margin, which such a query then gets on both sides
_GUESS = Promise(0.9)


class Pairs(NamedTuple):
    """Some of the queries by number, with all their candidates, of which some may come twice."""

    queries: Tensor
    owners: Tensor  # the query of each candidate
    slots: Tensor


def for_codes(promise: Promise, store: Store) -> Promise:
    """The promise that the search of the stored rows must keep."""
    share = (
        _SEARCH_SHARE_OF_SIGNS
        if store.packing and store.packing.codebook.bits == 1
        else _SEARCH_SHARE
    )
    return Promise(1.0) if promise.is_proved else Promise(1 - share * (1 - promise.recall))


def _beside_lists(view: View, main: Segment | None) -> Table | None:
    """The table of the rows that every query scans."""
    store, cache = view.store, view.cache
    assert cache is not None
    if (kept := cache.beside_lists) is None or kept[0] != store.used:
        with torch.inference_mode(False):
            first = main.end if main else 0
            slots = torch.arange(first, store.used, dtype=torch.int32, device=store.device)
            slots = torch.cat([rough_slots(store, main.table), slots]) if main else slots
            like = main and main.codec
            table = PackedCodec.by_own_centres(store, slots, like) if len(slots) else None
        cache.beside_lists = kept = store.used, table
    return kept[1]


def _scans(
    view: View, request: Request, given: Estimated | None
) -> Iterator[tuple[Table, Bounded | Estimated]]:
    store, promise, (subset, per_query, _, _) = view.store, request.goal, request.selection
    assert isinstance(promise, Promise)
    everywhere: Bounded | Estimated = Bounded(rank=0, first_rows=1)
    if not promise.is_proved:
        sigmas = rounding_sigmas(1 - promise.recall)
        everywhere = Estimated(request.k, budgets.first_rows(request.k, per_query), sigmas)
    main = view.main if view.main and view.main.codec.accepts(store) else None
    slots = None
    if subset is not None and is_small(subset.count(), view, request, math.inf):
        slots = subset.slots
    elif per_query is not None and per_query.matching is not None and per_query.matching.same:
        attributes, columns, values, _ = per_query.matching
        slots = places_of(torch.isin(attributes[: store.used, columns[0]], values[:, 0])).int()
    if slots is not None:
        if len(slots):
            yield PackedCodec.by_own_centres(store, slots, None), everywhere
        return
    if main is not None:
        budget = given or everywhere
        if given is None and not promise.is_proved and view.calibration is not None:
            (calibrated,) = budgets.for_lists(view, main, request, kernels.traits(store.device))
            assert isinstance(calibrated, Estimated)
            budget = calibrated
        yield (main if subset is None else main.restricted(subset)).table, budget
    if (table := _beside_lists(view, main)) is not None:
        yield table, everywhere


def _covering_originals(table: Table, store: Store) -> Table:
    assert table.lists is not None and table.for_rows is not None
    reach = largest_error(store) * (2 if store.metric.normalises else 1) * table.for_rows.scale
    return table._replace(lists=table.lists._replace(radii=table.lists.radii + reach))


def _shortlisted(
    batch: QueryBatch,
    request: Request,
    sigmas: float,
    radii: Tensor | None,
    given: Estimated | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The query and the slot of each candidate, and marks on the queries that had too many."""
    view, store, report = batch.view, batch.view.store, batch.report
    queries, intervals = store.transformed(batch.queries), intervals_of(store, sigmas)
    everyone = torch.arange(len(queries), device=store.device)
    owners, slots, is_unfinished = [everyone[:0]], [store.expiry[:0]], everyone < 0
    most_listed, most = (
        _MOST_LISTED * request.k,
        MOST_PAIRS // len(queries) if len(queries) > 1 else 2**31,
    )
    parts = divided(view, request, batch.filter, most_listed) if batch.filter else ()
    for members, _, selection in parts or [(slice(None), view, Selection())]:
        numbers, asked, rows = everyone[members], queries[members], store.as_rows()
        rows = rows if selection.shared is None else selection.shared.among(rows)
        if selection.listed is not None:
            at = kernels.admitted(rows, selection.per_query, selection.listed).nonzero().unbind(1)
            owners.append(numbers[at[0]])
            slots.append(selection.listed[at])
            continue
        caps, work = None, torch.zeros_like(report.work[members]) if report else None
        for table, budget in _scans(
            view, request._replace(queries=len(asked), selection=selection), given
        ):
            if caps is None:
                caps = asked.new_full((len(asked),), math.inf)
                if radii is not None:
                    caps = kernels.keys_of(asked, table, rows.metric, radii[members])
            scan = _covering_originals(table, store), budget._replace(max_rescored=most)
            found = kernels.shortlist(
                asked, rows, *scan, intervals, caps, filter=selection.per_query, work=work
            )
            caps = caps.minimum(found.limits)
            is_unfinished[members] |= found.counts < 0
            owners.append(numbers.repeat_interleave(found.counts.clamp(min=0)))
            slots.append(found.slots)
        if report and work is not None:
            report.work[members] += work
    return torch.cat(owners), torch.cat(slots), is_unfinished


def _guessed(batch: QueryBatch, k: int, eps: float) -> tuple[Tensor, Tensor]:
    """The slots of k rows for each query, and the distance within which any other row must be read."""
    store, metric = batch.view.store, batch.view.store.metric
    distances, ids = batch.search(min(2 * k + 8, store.live), _GUESS)
    slots, lengths = store.find(ids), metric.as_lengths(distances.to(kernels.widest(ids.device)))
    errors = errors_of(store, slots.clamp(min=0)).to(lengths.dtype)
    highest = lengths + reach_of(store, batch.queries, errors) + lengths.abs() * 2.0**-21
    highest, nearest = highest.nan_to_num(math.inf, math.inf, math.inf).topk(k, largest=False)
    limits = highest[:, -1] * metric.shrink(eps)
    return slots.gather(1, nearest), limits.square() / 2 if metric.normalises else limits


def shortlists(
    batch: QueryBatch,
    k: int | None,
    promise: Promise,
    radius: float | None = None,
    budget: Estimated | None = None,
) -> Iterator[Pairs]:
    """For the k nearest, or for those of them within a `radius`. With no k, it takes all within the radius,
    by true bounds. A `budget` for the lists replaces the one that the promise would get."""
    store, count = batch.view.store, len(batch.queries)
    everyone = torch.arange(count, device=store.device)
    radii = None if radius is None else batch.queries.new_full((count,), radius)
    guesses, sigmas, surer = None, 0.0, 0.0
    if k and promise.is_proved:
        guesses, limits = _guessed(batch, k, promise.eps)
        radii = limits if radii is None else limits.minimum(radii)
    elif k:
        sigmas = sure_sigmas(min(0.05, _INTERVAL_SHARE * (1 - promise.recall)))
        if radius is None:
            # A neighbour is lost only if it errs one way and the rows that set the limit err the other.
            sigmas, surer = sigmas * (0.42 + 0.25 / math.sqrt(k)), sigmas * _CROWDED_SHARE
    request = Request(count, k or 1, for_codes(promise, store) if k else Promise(1.0))
    lists = len(store.packing.codebook.centres) if store.packing else 0
    size = costs.queries_per_call(
        kernels.traits(store.device),
        lists,
        store.vectors[: store.used].nbytes,
        store.dim,
        60 + (k or 0),
        False,
    )
    pending = [(numbers, sigmas) for numbers in everyone.split(size)[::-1]] if count else []
    while pending:
        numbers, sigmas = pending.pop()
        shortlisted = partial(
            _shortlisted,
            request=request._replace(queries=len(numbers)),
            sigmas=sigmas,
            given=budget,
            radii=None if radii is None else radii[numbers],
        )
        owners, slots, again = batch.on_part(numbers, shortlisted)
        if again.any():
            pending += [
                (part, max(sigmas, surer)) for part in numbers[again].split(-(-len(numbers) // 8))
            ]
        if k and sigmas < surer:
            is_crowded = (owners.bincount(minlength=len(numbers)) > _CROWDED * (k + 1)) & ~again
            pending += [(numbers[is_crowded], surer)] if is_crowded.any() else []
            again |= is_crowded
        if guesses is not None:
            at = (guesses[numbers] >= 0).nonzero().unbind(1)
            owners, slots = torch.cat([owners, at[0]]), torch.cat([slots, guesses[numbers][at]])
        if again.any():
            owners, slots = owners[kept := ~again[owners]], slots[kept]
        yield Pairs(numbers[~again], numbers[owners], slots)
