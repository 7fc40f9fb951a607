"""What makes an `Engine` a PyTorch module: its settings, moving, copying and saving."""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Callable, Mapping
from multiprocessing.context import get_spawning_popen
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from fjlt_kernels import Neighbours, bytes_held
from fjlt_torch import _checks
from fjlt_torch._format import files, migrate
from fjlt_torch._format.contents import Contents, with_header
from fjlt_torch._format.state_dict import StatefulModule
from fjlt_torch._index import maintenance, serialization
from fjlt_torch._index.engine import Engine
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.view import Cache, View
from fjlt_torch._index.transaction import ToRows
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._tracing import untraceable

_M = TypeVar("_M", bound="IndexModule")
_classes: dict[str, type[IndexModule]] = {}  # by the kind that a saved index names
# By the names with which traced graphs find them.
live_indexes: weakref.WeakValueDictionary[str, IndexModule] = weakref.WeakValueDictionary()


class IndexModule(StatefulModule):
    _kind: str
    _arguments: ClassVar[tuple[str, ...]]  # the constructor's, less seed and device
    _has_lists: ClassVar[bool] = False
    _more_facts: Mapping[str, Any] = {}  # for the header
    dim: int

    def __init_subclass__(cls, kinds: tuple[str, ...] = ()) -> None:
        """The first of the `kinds` is the usual one."""
        if kinds:
            cls._kind = kinds[0]
            _classes.update(dict.fromkeys(kinds, cls))

    def __init__(self, store: Store, dim: int, to_rows: ToRows, settings: Settings) -> None:
        super().__init__()
        self.dim, self.seed = dim, settings.seed
        self._attach(Engine(View(store, settings, cache=Cache()), dim, to_rows))

    def _attach(self, engine: Engine) -> None:
        """Sets up what belongs to this object, and to no copy of it."""
        self._engine, self._name = engine, secrets.token_hex(8)
        live_indexes[self._name] = self

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._engine.view.store.device

    def __len__(self) -> int:
        return self._engine.view.store.live

    def __bool__(self) -> bool:
        return True  # torch tests modules for truth, and an empty index is still one.

    def __contains__(self, id: object) -> bool:
        store = self._engine.read().store
        if isinstance(id, str):
            return store.keys is not None and bool(store.find_keys(np.array(id, object)) >= 0)
        try:
            return store.find_one(_checks.integer("id", id, 0)) >= 0
        except (TypeError, ValueError):
            return False

    def forward(self, *args: Any, **options: Any) -> Neighbours:
        """Calling the index is the same as calling `search`."""
        return self.search(*args, **options)  # type: ignore[operator]

    @reports_out_of_memory
    def _apply(self: _M, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _M:
        """The rows follow a change of device, and ignore one of dtype, which would break the bounds."""
        device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device

        def move(tensor: Tensor) -> Tensor:
            # Nothing to copy lets an empty index leave the meta device.
            return tensor.to(device) if tensor.numel() else torch.empty_like(tensor, device=device)

        if device != self.device:
            self._engine.update(lambda view: maintenance.moved(view, move))
        return nn.Module._apply(self, fn, recurse)

    def extra_repr(self) -> str:
        view = self._engine.view
        fields = [
            f"{name}={value!r}" for name, value in settings_of(self).items() if value is not None
        ]
        fields += [
            f"rows={len(self):_}",
            f"device='{self.device}'",
            f"megabytes={bytes_held(view) / 1e6:.1f}",
        ]
        return ", ".join(fields)

    def _stored_dtypes(self) -> tuple[torch.dtype, ...]:
        return (self._engine.view.store.vectors.dtype,)

    def _export(self) -> dict[str, Tensor]:
        return exported(self)

    def _restore(self, saved: Contents) -> None:
        def stated(settings: dict[str, Any]) -> dict[str, Any]:
            """An argument that a file is too old to have is None or False."""
            return {
                name: value
                for name, value in settings.items()
                if value is not None and value is not False
            }

        settings = saved.fact("settings", dict)
        if (saved.fact("kind", str), stated(settings)) != (self._kind, stated(settings_of(self))):
            raise ValueError(
                f"{saved.source} holds {saved.facts['kind']}({settings}), but this is "
                f"{self._kind}({settings_of(self)})"
            )
        with self._engine.locked():
            view = self._engine.update(
                lambda view: serialization.restore(saved, view, self._stored_dtypes())
            )
            self.seed = view.seed

    @untraceable
    def save(self, path: files.File) -> None:
        """Writes the index to one file, which `fjlt_torch.load` opens.

        Args:
            path: A path or a binary file object. If saving fails, any file at the path is left as it
                was.
        """
        if not files.is_file_object(path, "write"):
            files.as_path(path)
        files.write(path, exported(self, builds=self._has_lists))

    @reports_out_of_memory
    def __getstate__(self) -> dict[str, Any]:
        attributes = {
            name: value for name, value in vars(self).items() if name not in ("_engine", "_name")
        }
        stored, is_mapped = exported(self), self._engine.view.file is not None
        for name, tensor in stored.items():
            # A view of a buffer would take the buffer's spare room along.
            if is_mapped or tensor.untyped_storage().nbytes() != tensor.nbytes:
                stored[name] = tensor.clone()
        if (child := get_spawning_popen()) is not None:
            # torch hands a new process each tensor's shared memory only after pickling is over. These
            # tensors must live until then, or that memory is closed first.
            vars(child).setdefault("_fjlt_torch_tensors", []).append(stored)
        return {**attributes, "_stored": stored}

    @reports_out_of_memory
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate.without_old_attributes(state)
        stored = state.pop("_stored")
        super().__setstate__(state)
        with torch.inference_mode(False):
            # The buffers have no spare room, so neither this index nor its source writes to them.
            twin = from_tensors(stored, "the pickle")
        self._kind = twin._kind
        self._attach(twin._engine)
        for name in self._arguments:
            setattr(self, name, getattr(twin, name))


def engine_of(index: IndexModule) -> Engine:
    """For the parts of the library that are built on an index."""
    return index._engine


def class_of(kind: str) -> Any:
    return _classes[kind]


def kind_of(index: IndexModule) -> str:
    return index._kind


def as_kind(index: _M, kind: str) -> _M:
    """Makes the index's saved form name another of its class's kinds."""
    index._kind = kind
    return index


def note_in_header(index: IndexModule, **facts: Any) -> None:
    index._more_facts = facts


def settings_of(index: IndexModule) -> dict[str, Any]:
    """The constructor's arguments, as JSON."""
    values = {name: getattr(index, name) for name in index._arguments}
    return {
        name: str(value).removeprefix("torch.") if isinstance(value, torch.dtype) else value
        for name, value in values.items()
    }


def exported(index: IndexModule, builds: bool = False) -> dict[str, Tensor]:
    """The tensors of its saved form. With `builds`, its lists are first brought up to date."""
    view = index._engine.update(maintenance.for_saving) if builds else index._engine.read()
    tensors, facts = serialization.export(view)
    return with_header(
        tensors,
        facts | dict(index._more_facts) | {"kind": index._kind, "settings": settings_of(index)},
    )


def from_tensors(tensors: Mapping[str, Tensor], source: str, lazy: bool = False) -> IndexModule:
    saved = Contents.parse(tensors, source, lazy)
    kind, settings = saved.fact("kind", str), dict(saved.fact("settings", dict))
    saved.require(kind in _classes, "kind")
    try:
        if "dtype" in settings:
            settings["dtype"] = getattr(torch, settings["dtype"])
        index = as_kind(class_of(kind)(**settings, seed=0, device="cpu"), kind)
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: {error}") from error
    index._restore(saved)
    return index


@reports_out_of_memory
def load_file(path: files.File, device: _checks.Device, mmap: bool) -> IndexModule:
    target = _checks.resolve_device("cpu" if device is None else device)
    if mmap and target.type != "cpu":
        raise ValueError(
            f"mmap=True keeps the index in the file, so device must be the CPU, not {target}"
        )
    with torch.inference_mode(False):
        file = files.read(path, target, mmap)
        index = from_tensors(file.tensors, file.source, mmap)
    if mmap:
        index._engine.update(lambda view: view._replace(file=file))
    return index
