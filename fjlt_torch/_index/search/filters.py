"""Turning `allow` and `exclude` into what the kernels test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import Filter, batches, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.common.host import ascending
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import LastSubset, Subset, Test
from fjlt_torch._index.search.filter_forms import FREE_PADDING, Given, Ragged


class Selection(NamedTuple):
    """The rows that each query may return: those that pass all of these."""

    shared: Subset | None = None
    each: Filter | None = None
    listed: Tensor | None = None  # (queries, any length): the only slots of each, and -1s
    # The most rows that `each.matching` bars from a query, beside those that the lists' sizes leave out.
    barred: float = 0


def check_rows(name: str, given: Given | None, queries: int) -> None:
    if given is not None and not is_shared(given) and len(given) != queries:
        raise ValueError(
            f"{name} has {len(given)} sets of ids for {queries} queries; give one for each"
        )


def is_shared(given: Given) -> bool:
    return isinstance(given, Tensor) and given.dim() == 1


def of_queries(given: Given | None, queries: Tensor) -> Tensor | None:
    if isinstance(given, Ragged):
        return given.padded(queries)
    return given if given is None or is_shared(given) else given[to_device(queries, given.device)]


def selections(
    allow: Given | None,
    exclude: Given | None,
    queries: int,
    store: Store,
    most_listed: int,
    last: LastSubset,
    where: tuple[Test, ...],
) -> Iterator[tuple[slice | Tensor, Selection]]:
    """Divides the batch into parts, and gives the queries and the selection of each.

    Lists of up to `most_listed` allowed ids stay lists. The parts are slices in order, unless the
    queries' lists differ much in length. Queries are then grouped by length, and a part is a tensor.
    """
    check_rows("allow", allow, queries)
    check_rows("exclude", exclude, queries)
    if not isinstance(allow, Ragged) and not isinstance(exclude, Ragged):
        yield from _selections(allow, exclude, queries, store, most_listed, last, where)
        return
    lengths = [given.lengths for given in (allow, exclude) if isinstance(given, Ragged)]
    doublings = torch.stack(lengths, 1).clamp(min=FREE_PADDING).log2().ceil()
    groups = doublings.unique(dim=0, return_inverse=True)[1]
    for members in groups.argsort(stable=True).split(groups.bincount().tolist()):
        own = of_queries(allow, members), of_queries(exclude, members)
        for some, selection in _selections(*own, len(members), store, most_listed, last, where):
            yield members[some].to(store.device), selection


def _selections(
    allow: Tensor | None,
    exclude: Tensor | None,
    queries: int,
    store: Store,
    most_listed: int,
    last: LastSubset,
    where: tuple[Test, ...],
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
        given if given is not None and given.dim() == 1 else None for given in (allow, exclude)
    )
    shared = last.subset(store, allowed, barred, where)
    allow, exclude = (
        given if given is not None and given.dim() == 2 else None for given in (allow, exclude)
    )
    listing = allow is not None and allow.dtype != torch.bool
    # What is left has a row for each query. Any mask that must be made is made for a few at a time.
    needs_marks = exclude is not None or (listing and allow.shape[1] > most_listed)  # type: ignore[union-attr]
    each = (
        store.used // 8
        if needs_marks
        else max(
            (t.shape[1] for t in (allow, excluded) if t is not None and t.dtype != torch.bool),
            default=1,
        )
    )
    for some in batches(queries, each):
        filter = Filter(excluded=None if excluded is None else excluded[some].contiguous())
        listed = store.find(allow[some]) if allow is not None and listing else None
        if needs_marks:
            marks = _marks(
                None if allow is None or listing else allow[some],
                None if exclude is None else exclude[some],
                listed,
                store,
            )
            filter = filter._replace(mask=marks)
            listed = None
        elif allow is not None and not listing:
            filter = filter._replace(mask=allow[some].contiguous(), by_id=True)
        unfiltered = filter.mask is None and filter.excluded is None
        yield some, Selection(shared=shared, each=None if unfiltered else filter, listed=listed)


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
