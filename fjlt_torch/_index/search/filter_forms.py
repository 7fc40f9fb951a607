"""Reading `allow` and `exclude` from the forms that callers have them in."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_torch import _arrays
from fjlt_torch._index import columns, inputs
from fjlt_torch._index.rows.store import Store

# Lists of ids are padded to one length if that at most doubles them, or adds this many to each.
FREE_PADDING = 16


@dataclass(frozen=True)
class Ragged:
    """A list of ids for each query, where the lengths differ too much to pad them all to the longest."""

    ids: Tensor  # the lists, one after another
    lengths: Tensor  # on the CPU

    def __len__(self) -> int:
        return len(self.lengths)

    def padded(self, queries: Tensor | slice = slice(None)) -> Tensor:
        """The lists of these queries, as the rows of a matrix."""
        lengths = self.lengths[queries]
        starts = (self.lengths.cumsum(0) - self.lengths)[queries]
        places = torch.arange(int(lengths.max()) if len(lengths) else 0, device="cpu")
        # Padding is read from one more place, past the last id.
        at = (starts[:, None] + places).masked_fill_(places >= lengths[:, None], len(self.ids))
        filler = 0 if self.ids.dtype == torch.bool else -1
        return pad(self.ids, (0, 1), value=filler)[at.to(self.ids.device)]


# int64 ids padded with -1, or a bool mask indexed by id: a vector for all queries, or a row for each.
Given = Tensor | Ragged
Resolve = Callable[[np.ndarray], Tensor]  # from string ids to integer ids, or -1


def _is_collection(value: Any) -> bool:
    return isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and not isinstance(value, str)


def _by_query(flat: Tensor, lengths: Tensor) -> Given:
    longest = int(lengths.max()) if len(lengths) else 0
    if flat.dtype != torch.bool and (longest - FREE_PADDING) * len(lengths) > 2 * len(flat):
        return Ragged(flat, lengths.long())
    wanted = torch.arange(longest, device=flat.device) < lengths.to(flat.device)[:, None]
    filler = 0 if flat.dtype == torch.bool else -1
    return flat.new_full(wanted.shape, filler).masked_scatter_(wanted, flat)


def _collections(
    name: str, lists: list[Any], device: torch.device, resolve: Resolve | None = None
) -> Given:
    """One collection for each query."""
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
    lengths = torch.tensor(list(map(len, lists)), device="cpu")
    return _by_query(_ids_or_mask(name, flat, device, resolve), lengths)


def _ids_or_mask(
    name: str, data: Any, device: torch.device, resolve: Resolve | None = None
) -> Tensor:
    if resolve is not None and (keys := columns.as_keys(name, data)) is not None:
        return resolve(keys).to(device)
    if not isinstance(data, range):
        data = _arrays.tensor(name, data)
        if data.dtype == torch.bool:
            return data.to(device)
    return inputs.id_tensor(name, data, device)


def _labels_of_mask(data: Any) -> np.ndarray | None:
    """The labels of a pandas mask, if they are integers that differ from the positions. Those of a
    DataFrame, which has a row for each query, are its columns."""
    if not hasattr(data, "iloc"):
        return None
    dtypes = data.dtypes if data.ndim > 1 else [data.dtype]
    labels = np.asarray(data.axes[-1])
    if any(dtype.kind != "b" for dtype in dtypes) or labels.dtype.kind not in "iu":
        return None
    return None if np.array_equal(labels, np.arange(len(labels))) else labels


def _marked_ids(name: str, data: Any, store: Store) -> list[np.ndarray]:
    """The ids that each row of a mask marks. A pandas mask is read by its labels or by position,
    whichever covers the ids that the index holds."""
    rows = np.atleast_2d(_arrays.as_numpy(name, data).astype(bool))
    by_position = list(map(np.flatnonzero, rows))
    labels = _labels_of_mask(data)
    if labels is None:
        return by_position
    live = store.ids[store.live_slots()].cpu().numpy()
    by_label = [labels[row].astype(np.int64) for row in rows]
    labels_cover = bool(np.isin(live, labels).all())
    positions_cover = bool((live < len(labels)).all())
    if labels_cover != positions_cover:
        return by_label if labels_cover else by_position
    pairs = zip(by_label, by_position, strict=True)
    if not all(np.array_equal(np.unique(a), b) for a, b in pairs):
        warnings.warn(
            f"{name} is a pandas mask whose labels and positions mark different rows, and it is read by "
            "position; pass mask.index[mask] to use its labels as ids, or mask.to_numpy() for positions",
            stacklevel=2,
        )
    return by_position


def _without_labels(name: str, data: Any, store: Store) -> Any:
    """Replaces pandas masks that have labels of their own by the ids that they mark."""
    if isinstance(data, list | tuple) and data and hasattr(data[0], "iloc"):
        if any(_labels_of_mask(part) is not None for part in data):
            return [_marked_ids(name, part, store)[0] for part in data]
    elif _labels_of_mask(data) is not None:
        ids = _marked_ids(name, data, store)
        return ids if data.ndim > 1 else ids[0]
    return data


def read(name: str, data: Any, store: Store, resolve: Resolve | None = None) -> Given:
    device, resolve = store.device, resolve or store.ids_of
    data = list(data) if isinstance(data, Iterator) else data
    if isinstance(data, Ragged):
        return data
    if hasattr(data, "tocsr"):  # A SciPy matrix names the columns where each row is not zero.
        matrix = (data != 0).tocsr()
        ids = inputs.id_tensor(name, matrix.indices, device)
        return _by_query(ids, _arrays.tensor(name, np.diff(matrix.indptr)))
    data = _without_labels(name, data, store)
    if not isinstance(data, Tensor | list | tuple | range) and hasattr(data, "__array__"):
        data = _arrays.as_numpy(name, data)
        data = data.tolist() if data.dtype == object else data
    if isinstance(data, list | tuple) and data and _is_collection(data[0]):
        return _collections(name, list(data), device, resolve)
    is_bytes = getattr(data, "dtype", None) in (torch.uint8, np.uint8)
    found = _ids_or_mask(name, data, device, resolve)
    looks_like_a_mask = is_bytes and store.live > 2 and found.shape[-1:] == (store.live,)
    if looks_like_a_mask and found.numel() and found.max() <= 1:
        warnings.warn(
            f"{name} is uint8, so it is read as the ids 0 and 1; if it is a mask, convert it to bool",
            stacklevel=2,
        )
    return found.flatten(0, -2) if found.dim() > 1 else found.view(-1)


def positions(name: str, data: Any) -> Tensor:
    """Positions or a mask of any shape, on the CPU. Collections of unequal lengths are padded with -1."""
    device = torch.device("cpu")
    is_nested = isinstance(data, list | tuple) and data and all(map(_is_collection, data))
    if is_nested and not any(_is_collection(next(iter(part), 0)) for part in data):
        return as_tensor(_collections(name, list(data), device))
    return _ids_or_mask(name, data, device)


def as_tensor(given: Given) -> Tensor:
    return given.padded() if isinstance(given, Ragged) else given


class ShortMaskWatch:
    """Warns, once, of a mask that ends before the largest id. Such a mask is often indexed by position."""

    def __init__(self) -> None:
        self._warned = False
        # A store's version and slots, and the length that covers its ids.
        self._needed = -1, -1, 0

    def see(self, name: str, given: Given, store: Store) -> None:
        if self._warned or isinstance(given, Ragged) or given.dtype != torch.bool or given.is_meta:
            return
        length = given.shape[-1]
        if not store.live or not 0 < length < store.next_id:
            return
        if self._needed[:2] != (store.version, store.used):
            self._needed = store.version, store.used, int(store.ids[store.live_slots()].max()) + 1
        if length < self._needed[2]:
            self._warned = True
            warnings.warn(
                f"{name} is a mask of length {length:,}, but a mask is indexed by id, and these ids need "
                f"length {self._needed[2]:,}; the ids past its end count as False. If it follows the order "
                "of index.ids, pass index.ids[mask]",
                stacklevel=2,
            )
