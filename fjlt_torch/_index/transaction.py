"""The one way to change an index's rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Download, batches, map_tensors, to_device
from fjlt_torch._convert import arrays, columns, inputs, sources, tables
from fjlt_torch._convert.extent import Extent
from fjlt_torch._convert.ids import HOST, Ids, integer_ids, new_ids, only_id
from fjlt_torch._index.ivf.packing.encoder import encode, prepared_for
from fjlt_torch._index.rows import precision
from fjlt_torch._index.rows.attributes import Column, to_store
from fjlt_torch._index.rows.errors import inherited_error
from fjlt_torch._index.rows.store import Store, check_room
from fjlt_torch._index.rows.strings import Strings
from fjlt_torch._progress import progress_bar

# Checks vectors, and gives them as a store keeps them.
ToRows = Callable[[Store, Tensor], tuple[Tensor, Extent]]


class _Labels(NamedTuple):
    """All of some new rows but their vectors. The tensors of ids and slots are on the host."""

    ids: Tensor
    largest: int
    replaced: Tensor | None = None  # the slot that each id has now, or -1
    keys: Strings | None = None  # the store's, and then these rows'
    columns: tuple[Column, ...] = ()
    codes: dict[int, Tensor] | None = None


def _automatic(store: Store, count: int) -> Tensor:
    if store.next_id + count > 2**63:
        raise ValueError("automatic ids would pass 2**63 - 1; give ids of your own")
    return integer_ids("ids", range(store.next_id, store.next_id + count), HOST)


def _already_there(id: int | str) -> ValueError:
    return ValueError(f"id {id!r} is already in the index; nothing was added")


def _needs_strings() -> TypeError:
    return TypeError("this index has string ids, so each new row needs a string in ids")


def _by_integers(store: Store, ids: Tensor, replaces: bool) -> _Labels:
    largest = int(ids.max()) if len(ids) else -1
    if len(ids) == 1:
        slots = ids.new_full((1,), store.find_one(largest), dtype=torch.int32)
    else:
        slots = store.on_host.find(ids)
    if not replaces and len(taken := ids[slots >= 0]):
        raise _already_there(int(taken[0]))
    keys = None
    if store.keys is not None and len(ids):
        if (slots < 0).any():
            raise _needs_strings()
        keys = store.keys.extended("ids", store.keys.take(slots.numpy().astype(np.int64)))
    return _Labels(ids, largest, slots if replaces else None, keys)


def _by_strings(store: Store, keys: np.ndarray, replaces: bool, numbers: Any) -> _Labels:
    slots = store.find_keys(keys)
    is_new = slots < 0
    if not replaces and not is_new.all():
        raise _already_there(keys[int(slots.argmax())])
    ids = slots.long()
    if numbers is None:
        ids[is_new] = _automatic(store, int(is_new.sum()))
    else:
        ids[is_new] = integer_ids("ids", numbers, HOST)[is_new]
    ids[~is_new] = store.on_host.ids[slots[~is_new]]
    all_keys = (store.keys or Strings()).extended("ids", keys.tolist())
    return _Labels(ids, int(ids.max()), slots if replaces else None, all_keys)


def _labels(
    store: Store, ids: Ids | None, count: int, replaces: bool, attributes: Any, numbers: Any
) -> _Labels:
    if isinstance(ids, np.ndarray):
        labels = _by_strings(store, ids, replaces, numbers)
    elif ids is not None:
        labels = _by_integers(store, ids, replaces)
    elif store.keys is not None and count:
        raise _needs_strings()
    else:
        labels = _Labels(_automatic(store, count), store.next_id + count - 1)
    if attributes is None and store.attributes is None:
        return labels
    values = {} if attributes is None else tables.attributes_of(attributes, count, "vectors")
    all_columns, codes = to_store(store.attributes, values)
    return labels._replace(columns=all_columns, codes=codes)


def _takes_float32(store: Store) -> bool:
    """Whether a float32 row is stored as it is. Bytes may be the user's choice, or stand for whole floats."""
    return store.rounding != "chosen" or (
        store.vectors.dtype is torch.float32 and store.metric.geometry is not None
    )


class Transaction:
    """Changes to a store, of which readers see all once the engine commits them, or else none."""

    def __init__(self, store: Store, to_rows: ToRows, reserve: Callable[[int], Store]) -> None:
        self.store = store
        self.added: Extent | None = None  # that of the new rows, if there are any
        self.edited: set[int] = set()  # the columns in which old rows have changed
        self._to_rows = to_rows
        # It grows the committed store's buffers, so it serves only until the first change.
        self._reserve: Callable[[int], Store] | None = reserve

    def delete(self, slots: Tensor | int) -> None:
        """Removes distinct live slots."""
        self._reserve = None
        self.store = self.store.without(slots)

    def set_attributes(self, slots: Tensor, values: dict[str, columns.Values]) -> None:
        """For distinct live slots on the host, with a value for each in every column."""
        all_columns, codes = to_store(self.store.attributes, values)
        if len(slots) and codes:
            self.store, self._reserve = self.store.edited(slots.long(), all_columns, codes), None
            self.edited |= codes.keys()

    def insert_points(
        self,
        vectors: Tensor,
        ids: Tensor,
        keys: list[str] | None,
        attributes: dict[str, columns.Values],
    ) -> None:
        """Adds rows under new integer ids of the caller's making, and strings that need not be distinct."""
        all_keys = self.store.keys
        if keys is not None:
            all_keys = (all_keys or Strings()).extended("ids", keys)
        self.store = self.store._replace(keys=None)
        self.insert(vectors, ids, attributes or None)
        self.store = self.store._replace(keys=all_keys)

    def insert(
        self,
        vectors: Any,
        ids: Any = None,
        attributes: Any = None,
        *,
        replaces: bool = False,
        numbers: Any = None,
    ) -> Tensor:
        """Adds rows as the user gave them, and returns their integer ids.

        A row with a new string id takes its integer id from its place in `numbers`, if those are given.
        """
        if (
            attributes is None
            and not replaces
            and (id := self._insert_one(vectors, ids)) is not None
        ):
            return torch.from_numpy(np.array([id], np.int64))
        # The ids are checked on the host, and arrive there while the vectors are checked.
        arriving = Download(ids) if isinstance(ids, Tensor) and ids.is_cuda else None
        # First by the shape alone, since converting a broadcast or sparse array makes all of it.
        check_room(self.store, getattr(vectors, "shape", ()))
        source = sources.if_large("vectors", vectors)
        if source is None:
            vectors = arrays.tensor("vectors", vectors, self.store.device).detach()
            check_room(self.store, vectors.shape)
            checked = self._to_rows(self.store, vectors)
        count = len(checked[0]) if source is None else len(source)
        if ids is not None or replaces:
            ids = new_ids(arriving.result() if arriving else ids, count)
        labels = self._begin(count, ids, replaces, attributes, numbers)
        if source is None:
            self._append(vectors, labels.ids, labels.largest, checked)
        else:
            self._append_pieces(source, labels)
        return self._finish(labels)

    def copy(self, other: Store, slots: Tensor, keeps_numbers: bool = False) -> Tensor:
        """Adds these rows of another store. Packed ones bring their centres along if they can."""
        ids: Ids = other.ids[slots].cpu()
        numbers = ids if keeps_numbers else None
        if other.keys is not None and len(slots):
            ids = np.array(other.keys.take(slots.long().cpu().numpy()), object)
        attributes = other.attributes and other.attributes.values(slots)
        labels = self._begin(len(slots), ids, False, attributes, numbers)
        store, packing = self.store, self.store.packing
        if not len(slots):
            return self._finish(labels)
        if packing and other.packing and packing.codes_like(other.packing):
            rows = other.vectors.index_select(0, slots).to(store.device)
            packing = packing.joined(
                map_tensors(other.packing, lambda part: part.to(store.device)), rows
            )
            self.store = store._replace(packing=packing).with_rows(
                rows, labels.ids, labels.largest, other.extent
            )
            self._note(other.extent)
            error = other.merged_error
        else:
            for batch in batches(len(slots), other.dim):
                vectors = other.reconstruct(slots[batch]).to(store.device)
                self._append(vectors, labels.ids[batch], labels.largest)
            is_copied_exactly = not other.packing and other.vectors.dtype == store.vectors.dtype
            error = other.merged_error if is_copied_exactly else inherited_error(other)
        self.store = self.store._replace(merged_error=max(store.merged_error, error))
        return self._finish(labels)

    def _insert_one(self, vectors: Any, ids: Any) -> int | None:
        """A short cut for streams of single float32 rows. It returns None where it does not serve."""
        store = self.store
        is_plain = store.keys is None and store.attributes is None and store.wide is None
        if not is_plain or not store.ids.is_cpu or not _takes_float32(store):
            return None
        row = inputs.only_row(vectors, store.dim)
        id = store.next_id if ids is None else only_id(ids)
        if row is None or id is None or not 0 <= id < 2**63 or store.find_one(id) >= 0:
            return None
        if (grown := store.with_row(row, id)) is None:
            return None
        self.store, self.added, self._reserve = grown, self.added or Extent(), None
        return id

    def _begin(
        self, count: int, ids: Ids | None, replaces: bool, attributes: Any, numbers: Any
    ) -> _Labels:
        """Checks the labels of so many rows, makes room for them, and removes the rows that they replace."""
        check_room(self.store, (count, 1))
        labels = _labels(self.store, ids, count, replaces, attributes, numbers)
        if self._reserve is not None:
            del self.store  # Or the old buffer could not be freed.
            self.store, self._reserve = self._reserve(count), None
        if labels.replaced is not None and count != 1:
            self.delete(labels.replaced[labels.replaced >= 0])
        elif labels.replaced is not None and (slot := int(labels.replaced)) >= 0:
            self.delete(slot)
        return labels

    def _note(self, extent: Extent) -> None:
        self.added = extent if self.added is None else self.added.joined(extent)

    def _append(
        self,
        vectors: Tensor,
        ids: Tensor,
        largest: int,
        checked: tuple[Tensor, Extent] | None = None,
    ) -> None:
        store = self.store
        rows, extent = checked or self._to_rows(store, vectors)
        if not len(rows):
            return
        if store.rounding != "chosen" and (store.wide is not None or arrays.is_wide(vectors)):
            store, rows, extent = precision.prepared(
                store, vectors.reshape(rows.shape), rows, extent
            )
        elif store.packing is not None:
            rows, packing = encode(store, rows, ids, extent)
            store = store._replace(packing=packing)
        self.store = store = store.with_rows(rows, ids, largest, extent)
        if store.wide is not None:
            store.wide.rows[store.used - len(rows) : store.used] = vectors.reshape(rows.shape)
        self._note(extent)

    def _append_pieces(self, source: sources.Source, labels: _Labels) -> None:
        if self.store.packing is not None:
            self.store = prepared_for(self.store, source, labels.ids)
        with progress_bar("adding rows", len(source)) as progress:
            for rows in source.slices():
                piece = source.piece(rows).to(self.store.device)
                with sources.numbered_from(rows.start):
                    self._append(piece, labels.ids[rows], labels.largest)
                self.store = self.store.with_room(len(source) - rows.stop)
                progress.update(len(piece))

    def _finish(self, labels: _Labels) -> Tensor:
        """Gives the newest rows their string ids and attributes, and returns their integer ids."""
        store = self.store if labels.keys is None else self.store._replace(keys=labels.keys)
        first = store.used - len(labels.ids)
        self.store = store.with_attributes(
            first, labels.columns, labels.codes or {}, labels.replaced
        )
        return to_device(labels.ids, store.device)
