"""What all indexes share: the store, adding, moving, copying and saving."""

from __future__ import annotations

import abc
import contextlib
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.context import get_spawning_popen
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from fjlt_kernels import Download, Handover, Neighbours, bytes_held, to_device
from fjlt_torch import _arrays, _checks, _sources
from fjlt_torch._index import inputs, regrowing, writing
from fjlt_torch._index.common.contents import Contents, with_header
from fjlt_torch._index.common.extent import Extent
from fjlt_torch._index.common.progress import Progress
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.rows import store as storing
from fjlt_torch._index.rows.attributes import Attributes
from fjlt_torch._index.rows.lookup import ascends
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.strings import Strings
from fjlt_torch._index.saving import files
from fjlt_torch._index.saving.safetensors import Checked
from fjlt_torch._index.saving.state_dict import StatefulModule
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._random import resolve_seed
from fjlt_torch._sources import Source
from fjlt_torch._tracing import untraceable

MOST_K = 2**16
_B = TypeVar("_B", bound="BaseIndex")
_instances: weakref.WeakSet[BaseIndex] = weakref.WeakSet()


class State(NamedTuple):
    """Everything that changes. A writer replaces it whole, so a reader needs no lock."""

    store: Store
    tables: Any = None  # whatever the subclass derives from the store
    handover: Handover | None = None

    @property
    def is_away(self) -> bool:
        """Whether `regrowing` has the vectors on the host."""
        return self.store.vectors.shape[0] < self.store.used


def check_room(store: Store, shape: tuple[int, ...]) -> None:
    total = store.used + math.prod(shape[:-1])
    if total > storing.MOST_ROWS:
        raise ValueError(
            f"the index would hold {total:,} rows, past the limit of {storing.MOST_ROWS:,}"
        )


def _new_locks() -> None:
    """After a fork, the thread that held a lock is not there to release it, or to finish its change."""
    for index in _instances:
        index._lock = threading.RLock()
        if index._changing and index.device.type == "cpu":
            index._changing = 0
            store = index._state.store
            store.expiry.numpy()[store.expiry.numpy() > store.version] = storing.NEVER


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_locks)


class BaseIndex(StatefulModule, abc.ABC):
    _kinds: ClassVar[dict[str, type[BaseIndex]]] = {}
    _kind: ClassVar[str]
    _arguments: ClassVar[tuple[str, ...]]  # the constructor's, less seed and device
    _unpickled: ClassVar[tuple[str, ...]] = ("_lock", "_state", "_mapped", "_changing", "_rounding")
    _mapped: Checked | None = None  # the file that the tensors were mapped from
    _changing = 0
    _takes_pieces = False  # whether the rows of one `add` may be stored a piece at a time
    _rounding: inputs.RoundingWatch | None = None
    dim: int

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            BaseIndex._kinds[kind] = cls

    def __init__(
        self,
        width: int,
        dtype: torch.dtype,
        metric: Metric,
        seed: int | None,
        device: _checks.Device,
    ) -> None:
        super().__init__()
        self.seed = resolve_seed(seed)
        vectors = torch.empty((0, width), dtype=dtype, device=device)
        self._state = State(Store.of(vectors, vectors.new_empty(0, dtype=torch.int64), 0, metric))
        self._begin_life()

    def _begin_life(self) -> None:
        """Sets up what belongs to this object, and to no copy of it."""
        self._lock = threading.RLock()
        _instances.add(self)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        # Buffers made in inference mode could not be added to outside it.
        mode = (
            torch.inference_mode(False)
            if torch.is_inference_mode_enabled()
            else contextlib.nullcontext()
        )
        with self._lock, mode:
            vars(self)["_changing"] = self._changing + 1
            try:
                yield
            except BaseException:
                self._state.store.undo()
                raise
            finally:
                vars(self)["_changing"] = self._changing - 1

    def _publish(self, store: Store, tables: Any) -> None:
        handover = Handover.after_writing(store.device)
        vars(self)["_state"] = State(store=store, tables=tables, handover=handover)

    def _current(self) -> State:
        """The state, made safe to read on this stream."""
        state = self._state
        if state.handover is not None:
            if state.is_away:
                with self._lock:
                    return self._current()
            state.handover.before_reading(state)
        return state

    @abc.abstractmethod
    def _rows(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        """Checked vectors as they are stored."""

    def _with_rows(
        self, store: Store, rows: Tensor, ids: Tensor, largest_id: int, extent: Extent
    ) -> Store:
        return store.with_rows(rows, ids, largest_id, extent)

    def _add_one(self, store: Store, vectors: Any, ids: Any) -> Tensor | None:
        """A short cut for streams, which returns None to leave everything to `add`."""
        return None

    def _commit(self, store: Store, added: Extent | None = None) -> None:
        """`added` is the extent of the rows that the write brought, if there were any."""
        self._publish(store, self._state.tables)

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._state.store.device

    def __len__(self) -> int:
        return self._state.store.live

    def __bool__(self) -> bool:
        return True  # torch tests modules for truth, and an empty index is still one.

    def __contains__(self, id: object) -> bool:
        if isinstance(id, str):
            store = self._current().store
            return store.keys is not None and bool(store.find_keys(np.array(id, object)) >= 0)
        try:
            wanted = _checks.integer("id", id, 0)
        except (TypeError, ValueError):
            return False
        return self._current().store.find_one(wanted) >= 0

    def _checked(self, vectors: Any, store: Store) -> tuple[Tensor, Extent]:
        # First by the shape alone, since converting a broadcast or sparse array makes all of it.
        check_room(store, getattr(vectors, "shape", ()))
        given = _arrays.tensor("vectors", vectors, store.device)
        given = given.detach() if given.requires_grad else given
        check_room(store, given.shape)
        checked = self._rows(given)
        if given.dtype is torch.float64 and checked[0].dtype is torch.float32:
            self._rounding = self._rounding or inputs.RoundingWatch()
            self._rounding.see(given.reshape(checked[0].shape))
        return checked

    @untraceable
    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Stores copies of `vectors`, and returns their ids. On any error, nothing is added.

        Args:
            vectors: Rows of shape `(..., dim)`: a tensor on the index's device, a list, or an array or
                column of NumPy, SciPy, pandas, polars or Arrow.
            ids: Distinct non-negative integers that the index does not hold yet. By default they count
                up from one past the largest id that it has ever held.
        """
        with self._writing():
            if (added := self._add_one(self._current().store, vectors, ids)) is not None:
                return added
            return self._write(vectors, ids, replaces=False)

    def _write(
        self, vectors: Any, ids: Any, replaces: bool, attributes: Any = None, numbers: Any = None
    ) -> Tensor:
        """`add`, or `upsert`. The ids are checked on the host, so a GPU is waited for only once."""
        arriving = Download(ids) if isinstance(ids, Tensor) and ids.is_cuda else None
        check_room(self._state.store, getattr(vectors, "shape", ()))
        source = _sources.if_large("vectors", vectors) if self._takes_pieces else None
        whole = None if source else self._checked(vectors, self._current().store)
        count = whole[0].shape[0] if whole else len(source or ())
        regrowing.make_room(self, count)
        store = self._current().store
        check_room(store, (count, 1))
        ids = arriving.result() if arriving else ids
        write = writing.planned(store, ids, count, replaces, attributes, numbers)
        store = write.started(store)
        if whole:
            store, extent = (
                self._with_rows(store, whole[0], write.ids, write.largest, whole[1]),
                whole[1],
            )
        elif source:
            store, extent = self._with_pieces(store, source, write)
        self._commit(write.finished(store), extent if count else None)
        return to_device(write.ids, store.device)

    def _with_pieces(
        self, store: Store, source: Source, write: writing.Write
    ) -> tuple[Store, Extent]:
        total = Extent()
        with Progress("adding rows", len(source)) as progress:
            for some in source.slices():
                piece = source.piece(some).to(store.device)
                with _sources.numbered_from(some.start):
                    rows, extent = self._checked(piece, store)
                store = self._with_rows(store, rows, write.ids[some], write.largest, extent)
                store, total = store.with_room(len(source) - some.stop), total.joined(extent)
                progress.advance(len(rows))
        return store, total

    def forward(self, *args: Any, **options: Any) -> Neighbours:
        """Calling the index is the same as calling `search`."""
        return self.search(*args, **options)  # type: ignore[operator]

    def _moved(self, state: State, move: Callable[[Tensor], Tensor]) -> tuple[Store, Any]:
        return state.store.moved(move), None

    @reports_out_of_memory
    def _apply(self: _B, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _B:
        """The rows follow a change of device, and ignore one of dtype, which would break the bounds."""
        with self._writing():
            device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device

            def move(tensor: Tensor) -> Tensor:
                # Nothing to copy lets an empty index leave the meta device.
                return (
                    tensor.to(device) if tensor.numel() else torch.empty_like(tensor, device=device)
                )

            if device != self.device:
                self._publish(*self._moved(self._current(), move))
        return nn.Module._apply(self, fn, recurse)

    def _settings(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._arguments}
        return {
            name: str(value).removeprefix("torch.") if isinstance(value, torch.dtype) else value
            for name, value in values.items()
        }

    def extra_repr(self) -> str:
        settings = (
            f"{name}={value!r}" for name, value in self._settings().items() if value is not None
        )
        summary = (
            f"rows={len(self):_}",
            f"device='{self.device}'",
            f"megabytes={bytes_held(self._state) / 1e6:.1f}",
        )
        return ", ".join([*settings, *summary])

    def _export_tables(self, state: State) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """What is saved beside the rows. By default, tables are drawn again from the seed."""
        return {}, {}

    def _restore_tables(self, saved: Contents, store: Store, seed: int) -> Any:
        return None

    def _stored_dtypes(self) -> tuple[torch.dtype, ...]:
        return (self._state.store.vectors.dtype,)

    def _export(self, state: State | None = None) -> dict[str, Tensor]:
        if self._mapped is not None:
            self._mapped.verify()  # Or else damage to the file would get a checksum of its own.
        state = state or self._current()
        vectors, ids = state.store.live_rows()
        tensors, facts = self._export_tables(state)
        if state.store.packing is not None:
            more_tensors, more_facts = state.store.packing.export()
            tensors |= more_tensors
            facts |= more_facts
        keys, attributes = state.store.live_labels()
        if keys is not None:
            tensors |= keys.export("keys")
        if attributes is not None:
            more_tensors, more_facts = attributes.export()
            tensors |= more_tensors
            facts |= more_facts
        facts |= {"kind": self._kind, "settings": self._settings(), "seed": self.seed}
        facts |= {"next_id": state.store.next_id, **state.store.extent._asdict()}
        return with_header({"vectors": vectors, "ids": ids, **tensors}, facts)

    def _restore(self, saved: Contents) -> None:
        """Takes ownership of tensors that are on one device."""
        # An argument that a file is too old to have is None or False.
        theirs, own = (
            {
                name: value
                for name, value in settings.items()
                if value is not None and value is not False
            }
            for settings in (saved.fact("settings", dict), self._settings())
        )
        if (saved.fact("kind", str), theirs) != (self._kind, own):
            raise ValueError(
                f"{saved.source} holds {saved.facts['kind']}({saved.facts['settings']}), but this "
                f"is {self._kind}({self._settings()})"
            )
        vectors = saved.tensor(
            "vectors", self._stored_dtypes(), None, self._state.store.vectors.shape[1]
        )
        ids = saved.tensor("ids", torch.int64, len(vectors))
        extent = (
            Extent(saved.real("peak"), saved.fact("has_zero_row", bool))
            if saved.format >= 3
            else None
        )
        seed = saved.count("seed", 2**63 - 1)
        packing = self._state.store.packing
        store = Store.of(
            vectors,
            ids,
            saved.count("next_id"),
            self._state.store.metric,
            extent,
            packing and packing.restored(saved, vectors, seed),
        )
        if saved.has("keys.ends"):
            store = store._replace(keys=Strings.restored(saved, "keys", len(ids)))
        if "attributes" in saved.facts:
            store = store._replace(attributes=Attributes.restored(saved, len(ids)))
        for run in store.runs:
            ordered = ids if isinstance(run.slots, range) else ids[run.slots]
            saved.require(
                ordered[0] >= 0 and int(ordered[-1]) < store.next_id and ascends(ordered), "ids"
            )
        tables = self._restore_tables(saved, store, seed)
        with self._writing():
            self.seed = seed
            self._mapped = None
            self._publish(store, tables)

    @staticmethod
    def _from_tensors(tensors: Mapping[str, Tensor], source: str, lazy: bool = False) -> BaseIndex:
        saved = Contents.parse(tensors, source, lazy)
        saved.require(saved.fact("kind", str) in BaseIndex._kinds, "kind")
        settings = dict(saved.fact("settings", dict))
        try:
            if "dtype" in settings:
                settings["dtype"] = getattr(torch, settings["dtype"])
            index = BaseIndex._kinds[saved.facts["kind"]](**settings, seed=0, device="cpu")
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{source} is damaged: {error}") from error
        index._restore(saved)
        return index

    @untraceable
    def save(self, path: files.File) -> None:
        """Writes the index to one file, which `fjlt_torch.load` opens.

        Args:
            path: A path or a binary file object. If saving fails, any file at the path is left as it
                was.
        """
        if not files.is_file_object(path, "write"):
            files.as_path(path)
        files.write(path, self._export(self._state_to_save()))

    def _state_to_save(self) -> State:
        return self._current()

    @reports_out_of_memory
    def __getstate__(self) -> dict[str, Any]:
        attributes = {
            name: value for name, value in vars(self).items() if name not in self._unpickled
        }
        # A view of a buffer would take the buffer's spare room along.
        stored = {
            name: tensor
            if tensor.untyped_storage().nbytes() == tensor.nbytes and not self._mapped
            else tensor.clone()
            for name, tensor in self._export().items()
        }
        if (child := get_spawning_popen()) is not None:
            # torch hands a new process each tensor's shared memory only after pickling is over. These
            # tensors must live until then, or that memory is closed first.
            vars(child).setdefault("_fjlt_torch_tensors", []).append(stored)
        return {**attributes, "_stored": stored}

    @reports_out_of_memory
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = state.pop("_stored")
        super().__setstate__(state)
        self._begin_life()
        with torch.inference_mode(False):
            # The buffers have no spare room, so neither this index nor its source writes to them.
            twin = self._from_tensors(stored, "the pickle")
        self._state = twin._state
        for name in self._arguments:
            setattr(self, name, getattr(twin, name))


@reports_out_of_memory
def load_file(path: files.File, device: _checks.Device, mmap: bool) -> BaseIndex:
    target = _checks.resolve_device("cpu" if device is None else device)
    if mmap and target.type != "cpu":
        raise ValueError(
            f"mmap=True keeps the index in the file, so device must be the CPU, not {target}"
        )
    with torch.inference_mode(False):
        found = files.read(path, target, mmap)
        index = BaseIndex._from_tensors(found.tensors, found.source, mmap)
    index._mapped = found if mmap else None
    return index
