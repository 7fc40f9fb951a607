"""What all indexes share: the store, adding, moving, copying and saving."""

from __future__ import annotations

import abc
import contextlib
import copy
import dataclasses
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from fjlt_torch import _checks
from fjlt_torch._index import inputs, saving
from fjlt_torch._index.saving import Contents, FilePath
from fjlt_torch._index.store import Store, allocate
from fjlt_torch._random import resolve_seed

MOST_K = 2**16
_B = TypeVar("_B", bound="BaseIndex")
_instances: weakref.WeakSet[BaseIndex] = weakref.WeakSet()


class Neighbours(NamedTuple):
    """Distances, smallest first, and the ids of the rows at them."""

    distances: Tensor
    ids: Tensor


class State(NamedTuple):
    """Everything that changes. A writer replaces it whole, so a reader needs no lock."""

    store: Store
    tables: Any = None  # whatever the subclass derives from the store


def _new_locks() -> None:
    """After a fork, the thread that held a lock is not there to release it."""
    for index in _instances:
        index._lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_locks)


def map_tensors(value: Any, fn: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested tuples and dataclasses with `fn` applied to each tensor."""
    if isinstance(value, Tensor):
        return fn(value)
    if dataclasses.is_dataclass(value):
        twin = copy.copy(value)
        vars(twin).update({name: map_tensors(part, fn) for name, part in vars(value).items()})
        return twin
    if isinstance(value, tuple):
        parts = [map_tensors(part, fn) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return value


def bytes_held(value: Any) -> int:
    """The memory under the tensors of nested tuples and dataclasses."""
    sizes = []

    def note(tensor: Tensor) -> Tensor:
        sizes.append(tensor.untyped_storage().nbytes())
        return tensor

    map_tensors(value, note)
    return sum(sizes)


def _copied(tensor: Tensor, device: torch.device) -> Tensor:
    return allocate(tuple(tensor.shape), tensor.dtype, device).copy_(tensor.detach())


class BaseIndex(nn.Module, abc.ABC):
    _kinds: ClassVar[dict[str, type[BaseIndex]]] = {}
    _kind: ClassVar[str]
    _arguments: ClassVar[tuple[str, ...]]  # the constructor's, less seed and device
    dim: int

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind, BaseIndex._kinds[kind] = kind, cls

    def __init__(
        self, width: int, dtype: torch.dtype, seed: int | None, device: _checks.Device
    ) -> None:
        super().__init__()
        self.seed = resolve_seed(seed)
        vectors = torch.empty((0, width), dtype=dtype, device=device)
        self._state = State(Store.of(vectors, vectors.new_empty(0, dtype=torch.int64), 0))
        self._new_lock()

    def _new_lock(self) -> None:
        self._lock = threading.RLock()
        _instances.add(self)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        # Buffers made in inference mode could not be added to outside it.
        with self._lock, torch.inference_mode(False), torch.no_grad():
            yield

    @abc.abstractmethod
    def _rows(self, vectors: Tensor) -> Tensor:
        """Checked vectors as they are stored."""

    @abc.abstractmethod
    def _ready(self) -> State:
        """The current state, with its tables built."""

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._state.store.device

    def __len__(self) -> int:
        return self._state.store.live

    def __bool__(self) -> bool:
        return True  # torch tests modules for truth, and an empty index is still one.

    def __contains__(self, id: object) -> bool:
        try:
            wanted = _checks.integer("id", id, 0)
        except (TypeError, ValueError):
            return False
        store = self._state.store
        return bool(store.find(store.ids.new_tensor([wanted])) >= 0)

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Stores copies of `vectors` and returns their ids. On any error, nothing is added.

        `vectors` is a tensor on the index's device, an array or a list, of shape `(..., dim)`.
        `ids` are distinct non-negative integers that the index does not hold. By default they
        count up from one past the largest that it has ever held.
        """
        with self._writing():
            rows, store = (
                self._rows(_checks.tensor("vectors", vectors, self.device)),
                self._state.store,
            )
            if ids is None:
                if store.next_id + len(rows) > 2**63:
                    raise ValueError("automatic ids would pass 2**63 - 1; give ids of your own")
                ids = torch.arange(len(rows), device=store.device) + min(store.next_id, 2**63 - 1)
            else:
                ids = inputs.new_ids(ids, len(rows), store.device)
                taken = ids[store.find(ids) >= 0]
                if len(taken):
                    raise ValueError(
                        f"id {int(taken[0])} is already in the index; nothing was added"
                    )
            self._state = self._state._replace(store=store.with_rows(rows, ids))
        return ids

    def forward(self, *args: Any, **options: Any) -> Neighbours:
        """The same as `search`."""
        return self.search(*args, **options)  # type: ignore[operator]

    def _apply(self: _B, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _B:
        """Follows a change of device, and ignores one of dtype, which would break the bounds."""
        with self._writing():
            device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device
            if device != self.device:
                # Nothing to copy lets an empty index leave the meta device.
                self._state = map_tensors(
                    self._state,
                    lambda t: t.to(device) if t.numel() else torch.empty_like(t, device=device),
                )
        return self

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

    def _restore_tables(self, saved: Contents, store: Store) -> Any:
        return None

    def _export(self, state: State) -> dict[str, Tensor]:
        vectors, ids = state.store.live_rows()
        tensors, facts = self._export_tables(state)
        facts |= {"kind": self._kind, "settings": self._settings()}
        facts |= {"seed": self.seed, "next_id": state.store.next_id}
        return saving.with_header({"vectors": vectors, "ids": ids, **tensors}, facts)

    def _restore(self, saved: Contents) -> None:
        """Takes ownership of tensors that are on one device."""
        if (saved.fact("kind", str), saved.fact("settings", dict)) != (
            self._kind,
            self._settings(),
        ):
            raise ValueError(
                f"{saved.source} holds {saved.facts['kind']}({saved.facts['settings']}), but this "
                f"is {self._kind}({self._settings()})"
            )
        like = self._state.store.vectors
        vectors = saved.tensor("vectors", like.dtype, None, like.shape[1])
        store = Store.of(
            vectors, saved.tensor("ids", torch.int64, len(vectors)), saved.count("next_id")
        )
        for ids, _ in store.runs:
            saved.require(ids[0] >= 0 and int(ids[-1]) < store.next_id and ids.diff().all(), "ids")
        seed, tables = saved.count("seed", 2**63 - 1), self._restore_tables(saved, store)
        self.seed, self._state = seed, State(store, tables)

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

    def save(self, path: FilePath) -> None:
        """Writes one file for `fjlt_torch.load`. If it fails, any file at `path` is left as it was."""
        saving.write(path, self._export(self._state_to_save()))

    def _state_to_save(self) -> State:
        return self._state

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        for name, tensor in self._export(self._state).items():
            # A view of a buffer would take the buffer's spare room along into torch.save.
            whole = tensor.untyped_storage().nbytes() == tensor.nbytes
            destination[prefix + name] = tensor if whole else tensor.clone()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        missing, errors = rest[-3], rest[-1]
        if prefix + "header" not in state:
            missing.append(prefix + "header")
            return
        with self._writing():
            own = {
                key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)
            }
            device = (
                own.get("ids", own["header"]).device if self.device.type == "meta" else self.device
            )
            try:
                self._restore(
                    Contents.parse(
                        {n: _copied(t, device) for n, t in own.items()}, "the state_dict"
                    )
                )
            except ValueError as error:
                errors.append(str(error))

    def __getstate__(self) -> dict[str, Any]:
        attributes = {
            name: value for name, value in vars(self).items() if name not in ("_lock", "_state")
        }
        return {**attributes, "_stored": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = state.pop("_stored")
        super().__setstate__(state)
        self._new_lock()
        with self._writing():
            # The buffers have no spare room, so neither this index nor its source writes to them.
            self._state = self._from_tensors(stored, "the pickle")._state


def load_file(path: FilePath, device: _checks.Device, mmap: bool) -> BaseIndex:
    target = _checks.resolve_device("cpu" if device is None else device)
    if mmap and target.type != "cpu":
        raise ValueError(
            f"mmap=True keeps the index in the file, so device must be the CPU, not {target}"
        )
    with torch.inference_mode(False):
        tensors = saving.read(path, mmap)
        if not mmap:
            tensors = {name: _copied(tensor, target) for name, tensor in tensors.items()}
        return BaseIndex._from_tensors(tensors, os.fspath(path), mmap)
