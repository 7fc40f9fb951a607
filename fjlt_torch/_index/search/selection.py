"""Turning `allow` and `exclude` into what the kernels test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import batches, to_device
from fjlt_torch._convert.id_filters import FREE_PADDING, IdSets, Ragged
from fjlt_torch._index import costs
from fjlt_torch._index.host import ascending
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import LastSubset, Subset, Tests


class Selection(NamedTuple):
    """The rows that each query may return: those that pass all of these."""

    shared: Subset | None = None
    per_query: kernels.Filter | None = None
    listed: Tensor | None = None  # (queries, any length): the only slots of each, and -1s
    # The most rows that `each.matching` bars from a query, beside those that the lists' sizes leave out.
    barred: float = 0


def is_shared(sets: IdSets | None) -> bool:
    return isinstance(sets, Tensor) and sets.dim() == 1


def of_queries(sets: IdSets | None, queries: Tensor) -> Tensor | None:
    if isinstance(sets, Ragged):
        return sets.padded(queries)
    if sets is None or is_shared(sets):
        return sets
    return sets[to_device(queries, sets.device)]


def selections(
    allow: IdSets | None,
    exclude: IdSets | None,
    queries: int,
    store: Store,
    most_listed: int,
    last: LastSubset,
    where: Tests,
) -> Iterator[tuple[slice | Tensor, Selection]]:
    """Divides the batch into parts, and gives the queries and the selection of each.

    Lists of up to `most_listed` allowed ids stay lists. The parts are slices in order, unless the
    queries' lists differ much in length. Queries are then grouped by length, and a part is a tensor.
    """
    if not isinstance(allow, Ragged) and not isinstance(exclude, Ragged):
        yield from _selections(allow, exclude, queries, store, most_listed, last, where)
        return
    lengths = [sets.lengths for sets in (allow, exclude) if isinstance(sets, Ragged)]
    doublings = torch.stack(lengths, 1).clamp(min=FREE_PADDING).log2().ceil()
    groups = doublings.unique(dim=0, return_inverse=True)[1]
    for members in groups.argsort(stable=True).split(groups.bincount().tolist()):
        own_sets = of_queries(allow, members), of_queries(exclude, members)
        for part, selection in _selections(
            *own_sets, len(members), store, most_listed, last, where
        ):
            yield members[part].to(store.device), selection


def _selections(
    allow: Tensor | None,
    exclude: Tensor | None,
    queries: int,
    store: Store,
    most_listed: int,
    last: LastSubset,
    where: Tests,
) -> Iterator[tuple[slice, Selection]]:
    excluded = None
    most = costs.most_excluded(store.used, queries)
    if (
        exclude is not None
        and exclude.dtype != torch.bool
        and (exclude.dim() == 2 or len(exclude) <= most)
    ):
        excluded, exclude = ascending(exclude).expand(queries, -1), None
    allowed, barred = (
        sets if sets is not None and sets.dim() == 1 else None for sets in (allow, exclude)
    )
    shared = last.subset(store, allowed, barred, where)
    allow, exclude = (
        sets if sets is not None and sets.dim() == 2 else None for sets in (allow, exclude)
    )
    listing = allow is not None and allow.dtype != torch.bool
    # What is left has a row for each query. Any mask that must be made is made for a few at a time.
    needs_marks = exclude is not None or (listing and allow.shape[1] > most_listed)  # type: ignore[union-attr]
    lists = [sets for sets in (allow, excluded) if sets is not None and sets.dtype != torch.bool]
    words_per_query = (
        store.used // 8 if needs_marks else max((ids.shape[1] for ids in lists), default=1)
    )
    for part in batches(queries, words_per_query):
        filter = kernels.Filter(excluded=None if excluded is None else excluded[part].contiguous())
        listed = store.find(allow[part]) if allow is not None and listing else None
        if needs_marks:
            marks = _marks(
                None if allow is None or listing else allow[part],
                None if exclude is None else exclude[part],
                listed,
                store,
            )
            filter = filter._replace(mask=marks)
            listed = None
        elif allow is not None and not listing:
            filter = filter._replace(mask=allow[part].contiguous(), by_id=True)
        unfiltered = filter.mask is None and filter.excluded is None
        yield (
            part,
            Selection(shared=shared, per_query=None if unfiltered else filter, listed=listed),
        )


def _marks(
    allow: Tensor | None, exclude: Tensor | None, listed: Tensor | None, store: Store
) -> Tensor:
    """A mask by slot for each query, from masks by id and lists of slots."""

    def by_slot(mask: Tensor) -> Tensor:
        at = store.ids[: store.used].clamp(max=mask.shape[1])
        return torch.nn.functional.pad(mask, (0, 1)).index_select(1, at)

    marks = [] if allow is None else [by_slot(allow)]
    if exclude is not None:
        marks.append(~by_slot(exclude))
    if listed is not None:
        chosen = listed.new_zeros((len(listed), store.used + 1), dtype=torch.bool)
        marks.append(chosen.scatter_(1, listed.long() % (store.used + 1), True)[:, :-1])
    return (marks[0] if len(marks) == 1 else marks[0] & marks[1]).contiguous()
