"""Turning `allow` and `exclude`, in any of their forms, into what the kernels test."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Filter, batches
from fjlt_torch import _arrays
from fjlt_torch._index import inputs
from fjlt_torch._index.storage.host import ascending
from fjlt_torch._index.storage.store import Store
from fjlt_torch._index.storage.subset import Subset

# Shared ids that are looked for one by one, rather than marked among all slots.
_MOST_EXCLUDED = 256


class Selection(NamedTuple):
    """The rows that each query may return: those that pass all of these."""

    shared: Subset | None = None
    each: Filter | None = None
    listed: Tensor | None = None  # (queries, any length): the only slots of each, and -1s


def _is_collection(value: Any) -> bool:
    return isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and not isinstance(value, str)


def _padded(flat: Tensor, lengths: Tensor) -> Tensor:
    longest = int(lengths.max()) if len(lengths) else 0
    wanted = torch.arange(longest, device=flat.device) < lengths.to(flat.device)[:, None]
    return flat.new_full(wanted.shape, 0 if flat.dtype == torch.bool else -1).masked_scatter_(
        wanted, flat
    )


def _ragged(name: str, lists: list[Any], device: torch.device) -> Tensor:
    """One collection for each query, as the rows of a matrix."""
    if not all(map(_is_collection, lists)):
        raise TypeError(
            f"{name} mixes ids with collections of ids; give one collection for each query"
        )
    flat: Any
    if all(isinstance(part, Tensor) for part in lists):
        lists = list(map(torch.flatten, lists))
        flat = torch.cat([part for part in lists if len(part)] or lists)
    elif all(isinstance(part, np.ndarray) and part.ndim == 1 for part in lists):
        flat = np.concatenate([part for part in lists if len(part)] or lists)
    else:
        plain = (part.tolist() if hasattr(part, "tolist") else part for part in lists)
        flat = list(itertools.chain.from_iterable(plain))
    return _padded(
        _ids_or_mask(name, flat, device), torch.tensor(list(map(len, lists)), device="cpu")
    )


def _ids_or_mask(name: str, data: Any, device: torch.device) -> Tensor:
    if not isinstance(data, range):
        data = _arrays.tensor(name, data)
        if data.dtype == torch.bool:
            return data.to(device)
    return inputs.id_tensor(name, data, device)


def as_tensor(name: str, data: Any, device: torch.device, rows: int = -1) -> Tensor:
    """int64 ids padded with -1, or a bool mask: a vector for all queries, or a row for each."""
    if hasattr(data, "tocsr"):  # A SciPy matrix names the columns where each row is not zero.
        matrix = (data != 0).tocsr()
        return _padded(
            inputs.id_tensor(name, matrix.indices, device),
            _arrays.tensor(name, np.diff(matrix.indptr)),
        )
    if not isinstance(data, Tensor | list | tuple | range) and hasattr(data, "__array__"):
        data = _arrays.as_numpy(name, data)
        data = data.tolist() if data.dtype == object else data
    if isinstance(data, list | tuple) and data and _is_collection(data[0]):
        return _ragged(name, list(data), device)
    looks_like_a_mask = getattr(data, "dtype", None) in (torch.uint8, np.uint8) and data.shape[
        -1:
    ] == (rows,)
    found = _ids_or_mask(name, data, device)
    if looks_like_a_mask and rows > 2 and found.numel() and found.max() <= 1:
        warnings.warn(
            f"{name} is uint8, so it is read as the ids 0 and 1; if it is a mask, convert it to bool",
            stacklevel=2,
        )
    return found.flatten(0, -2) if found.dim() > 1 else found.view(-1)


def _check_rows(name: str, given: Tensor | None, queries: int) -> None:
    if given is not None and given.dim() == 2 and len(given) != queries:
        raise ValueError(
            f"{name} has {len(given)} sets of ids for {queries} queries; give one for each"
        )


def selections(
    allow: Tensor | None, exclude: Tensor | None, queries: int, store: Store, most_listed: int
) -> Iterator[tuple[slice, Selection]]:
    """The selection of each part of the batch, from the results of `as_tensor`. Lists of up to
    `most_listed` allowed ids stay lists."""
    _check_rows("allow", allow, queries)
    _check_rows("exclude", exclude, queries)
    shared = excluded = None
    if allow is not None and allow.dim() == 1:
        shared = Subset.named(allow, store)
        allow = None
    if (
        exclude is not None
        and exclude.dtype != torch.bool
        and (exclude.dim() == 2 or len(exclude) <= _MOST_EXCLUDED)
    ):
        excluded = ascending(exclude).expand(queries, -1)
        exclude = None
    if exclude is not None and exclude.dim() == 1:
        kept = store.alive() if shared is None else shared.mask
        shared = Subset(store, mask=kept & ~Subset.named(exclude, store).mask)
        exclude = None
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
