"""The one parser of `allow` and `exclude`.

`parse` needs only the argument. What that means may depend on the ids that exist, which `resolved` is given.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_torch._convert import arrays
from fjlt_torch._convert.ids import HOST, integer_ids, integers_or_mask, refuse_mask, string_ids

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
        columns = torch.arange(int(lengths.max()) if len(lengths) else 0, device="cpu")
        # Padding is read from one more place, past the last id.
        places = (starts[:, None] + columns).masked_fill_(
            columns >= lengths[:, None], len(self.ids)
        )
        return pad(self.ids, (0, 1), value=-1)[places.to(self.ids.device)]


# int64 ids padded with -1, or a bool mask indexed by id: a vector for all queries, or a row for each.
IdSets = Tensor | Ragged


class ByKey(NamedTuple):
    """Sets of string ids."""

    places: IdSets  # in `keys`
    keys: list[str | None]


class ByLabel(NamedTuple):
    """A pandas mask whose labels are not its positions."""

    marks: Tensor
    labels: np.ndarray | None  # int64, or strings. None stands for labels that cannot be ids.
    is_sorted: bool


Parsed = IdSets | ByKey | ByLabel | range


class IdSpace(NamedTuple):
    """The ids that a filter chooses among."""

    size: int  # how many there are
    end: int  # All are below this.
    held: Callable[[], Tensor]  # those in this process, on the host
    ids_of: Callable[[np.ndarray], Tensor] | None = (
        None  # of strings, or -1; None if the ids are integers
    )
    everywhere: Callable[[bool], bool] = (
        bool  # whether something is true in every process that holds ids
    )

    def is_below(self, length: int) -> bool:
        return length >= self.end or self.everywhere(bool((self.held() < length).all()))

    def is_among(self, ids: Tensor) -> bool:
        return self.everywhere(bool(torch.isin(self.held(), ids).all()))


def _is_collection(value: Any) -> bool:
    return isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and not isinstance(value, str)


def by_query(flat: Tensor, lengths: Tensor) -> IdSets:
    """The sets that have these lengths, from their members in order."""
    longest = int(lengths.max()) if len(lengths) else 0
    if flat.dtype != torch.bool and (longest - FREE_PADDING) * len(lengths) > 2 * len(flat):
        return Ragged(flat, lengths.long())
    is_member = torch.arange(longest, device=flat.device) < lengths.to(flat.device)[:, None]
    filler = 0 if flat.dtype == torch.bool else -1
    return flat.new_full(is_member.shape, filler).masked_scatter_(is_member, flat)


def _plain(name: str, data: Any, device: torch.device) -> Tensor | ByKey:
    keys = string_ids(name, data)
    if keys is None:
        return integers_or_mask(name, data, device)
    return ByKey(torch.arange(keys.size, device=device).view(keys.shape), keys.ravel().tolist())


def _is_mask(part: Any) -> bool:
    first = next(iter(part)) if isinstance(part, list | tuple | set) else part
    return isinstance(first, bool) or str(getattr(first, "dtype", "")).lower().endswith(
        ("bool", "boolean")
    )


def _collections(name: str, lists: list[Any], device: torch.device) -> IdSets | ByKey:
    """One collection for each query."""
    if not all(map(_is_collection, lists)):
        raise TypeError(
            f"{name} mixes ids with collections of ids; give one collection for each query"
        )
    filled = [part for part in lists if len(part)] or lists[:1]
    if len(filled[0]) and len(set(map(_is_mask, filled))) > 1:
        raise TypeError(f"{name} mixes masks with lists of ids; give one kind for all the queries")
    flat: Any
    if all(isinstance(part, Tensor) for part in lists):
        lists = list(map(torch.flatten, lists))
        flat = torch.cat(list(map(torch.flatten, filled)))
    elif all(type(part) is np.ndarray and part.ndim == 1 for part in lists):
        flat = np.concatenate(filled)
    else:
        plain = (part.tolist() if hasattr(part, "tolist") else part for part in lists)
        flat = list(itertools.chain.from_iterable(plain))
    if getattr(flat, "dtype", None) in (torch.uint8, np.uint8):
        refuse_mask(name, torch.as_tensor(filled[0]), [len(filled[0])])
        flat = torch.as_tensor(flat).long()
    lengths, members = torch.tensor(list(map(len, lists)), device="cpu"), _plain(name, flat, device)
    if isinstance(members, ByKey):
        assert isinstance(members.places, Tensor)
        return members._replace(places=by_query(members.places, lengths))
    if members.dtype is torch.bool and name == "exclude" and lengths.min() < lengths.max():
        raise ValueError(
            "the masks in exclude differ in length; each must have an entry for every id"
        )
    return by_query(members, lengths)


def _labels_of_mask(data: Any) -> Any:
    """The labels of a pandas mask, if they differ from its positions. A DataFrame has a row for each query,
    so its labels are its columns."""
    if arrays.library_of(data) != "pandas" or not hasattr(data, "axes"):
        return None
    labels = data.axes[-1]
    if data.ndim > 1:
        is_mask = all(dtype.kind == "b" for dtype in data.dtypes)
    elif data.dtype == object:
        is_mask = set(map(type, data)) <= {bool, np.bool_}
    else:
        is_mask = data.dtype.kind == "b"
    if not is_mask:
        return None
    is_positional = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    return None if is_positional or not len(labels) else labels


def _labelled(name: str, data: Any, device: torch.device) -> ByLabel | None:
    masks = data if isinstance(data, list | tuple) and data and _is_collection(data[0]) else [data]
    labels = list(map(_labels_of_mask, masks))
    if all(own_labels is None for own_labels in labels):
        return None
    if any(other is None or not other.equals(labels[0]) for other in labels):
        raise ValueError(
            f"the masks in {name} have different labels; make them the rows of one DataFrame"
        )
    marks = np.stack([arrays.as_numpy(name, mask).astype(bool) for mask in masks])
    values = None
    if labels[0].inferred_type in ("integer", "string") and not labels[0].hasnans:
        values = labels[0].to_numpy(np.int64 if labels[0].inferred_type == "integer" else object)
    elif labels[0].inferred_type == "categorical":
        values = np.asarray(labels[0])
        values = values if values.dtype == np.int64 or isinstance(values[0], str) else None
    marks = marks if masks is data else marks[0]
    return ByLabel(torch.from_numpy(marks).to(device), values, labels[0].is_monotonic_increasing)


def parse(name: str, data: Any, device: torch.device) -> Parsed:
    """A tensor keeps its shape."""
    if isinstance(data, Tensor):
        if data.layout is not torch.strided:
            raise TypeError(
                f"{name} is a sparse tensor; give a SciPy matrix, or a list of ids for each query"
            )
        return integers_or_mask(name, data, device)
    if isinstance(data, range):
        return data
    data = list(data) if isinstance(data, Iterator) else data
    if arrays.library_of(data) == "scipy":  # It names the columns where each row is not zero.
        matrix = (data != 0).tocsr()
        columns = integer_ids(name, matrix.indices, device)
        if data.ndim == 1:
            return columns
        return by_query(columns, arrays.tensor(name, np.diff(matrix.indptr)))
    if (labelled := _labelled(name, data, device)) is not None:
        return labelled
    if not isinstance(data, list | tuple) and hasattr(data, "__array__"):
        data = arrays.as_numpy(name, data)
        data = data.tolist() if data.dtype == object else data
    if isinstance(data, list | tuple) and data and _is_collection(data[0]):
        is_deeper = any(
            isinstance(part, list | tuple) and part and _is_collection(part[0]) for part in data
        )
        if not is_deeper:
            return _collections(name, list(data), device)
    return _plain(name, data, device)


def _marked(marks: Tensor, ids: Tensor) -> IdSets:
    ids = ids.to(marks.device)
    if marks.dim() == 1:
        return ids[marks]
    return by_query(ids.expand_as(marks)[marks], marks.sum(1).cpu())


def _of_labels(name: str, mask: ByLabel, space: IdSpace) -> IdSets:
    """The labels may be ids, or the rows may have been added in this order with automatic ids."""
    marks, labels, is_sorted = mask
    has_strings = labels is not None and labels.dtype == object
    if labels is not None and has_strings and space.ids_of is not None:
        ids = space.ids_of(labels)
        if name == "exclude" and not space.is_among(ids):
            raise ValueError(
                "exclude is a pandas mask that lacks some of the index's ids; to bar only the ids that it "
                "marks, pass mask.index[mask]"
            )
        return _marked(marks, ids)
    positions_fit = space.is_below(marks.shape[-1])
    if labels is not None and not has_strings:
        ids = torch.tensor(labels, device=HOST)
        labels_fit = space.is_among(ids)
        if labels_fit and not positions_fit:
            return _marked(marks, ids)
        rows = np.atleast_2d(marks.cpu().numpy())
        if all(np.array_equal(np.unique(labels[row]), np.flatnonzero(row)) for row in rows):
            return _checked_mask(name, marks, space)
        is_sorted &= not labels_fit
    if positions_fit and is_sorted and marks.shape[-1] <= space.end:
        return marks
    raise ValueError(
        f"{name} is a pandas mask whose labels and positions mark different rows; pass mask.index[mask] if "
        "its labels are the ids, or mask.to_numpy() if its row i is id i"
    )


def _checked_mask(name: str, mask: Tensor, space: IdSpace) -> Tensor:
    """A short `allow` mask only hides rows. But one as long as the index is probably meant by position."""
    length = mask.shape[-1] if mask.dim() else 0
    if not mask.dim():
        raise TypeError(f"{name} must be ids or a mask, not one bool")
    if (name == "exclude" or length == space.size) and not space.is_below(length):
        raise ValueError(
            f"{name} is a mask of length {length:,}, but a mask is indexed by id, and some ids are past its "
            "end; if it follows the order of index.ids, pass index.ids[mask]"
        )
    return mask


def _within(span: range, space: IdSpace, device: torch.device) -> Tensor:
    """A long range is not spelled out."""
    span = span if span.step > 0 else span[::-1]
    span = range(max(span.start, span.start % span.step), min(span.stop, space.end), span.step)
    if len(span) <= space.size:
        return integer_ids("ids", span, device)
    held = space.held()
    is_member = (held >= span.start) & (held <= span[-1]) & ((held - span.start) % span.step == 0)
    return held[is_member].to(device)


def resolved(name: str, parsed: Parsed, space: IdSpace, device: torch.device) -> IdSets:
    """The integer ids or the mask that is meant. It refuses what could mean two things."""
    if isinstance(parsed, range):
        return _within(parsed, space, device)
    if isinstance(parsed, ByLabel):
        return _of_labels(name, parsed, space)
    if isinstance(parsed, ByKey):
        if space.ids_of is None:
            raise TypeError(f"{name} holds strings, but this index has integer ids")
        ids, places = space.ids_of(np.array([*parsed.keys, None], object)).to(device), parsed.places
        return replace(places, ids=ids[places.ids]) if isinstance(places, Ragged) else ids[places]
    if isinstance(parsed, Ragged):
        return parsed
    if parsed.dtype is torch.bool:
        return _checked_mask(name, parsed, space)
    refuse_mask(name, parsed, (space.size, space.end))
    return parsed


def as_tensor(sets: IdSets) -> Tensor:
    return sets.padded() if isinstance(sets, Ragged) else sets
