"""The only object of an index that changes."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import weakref
from collections.abc import Iterator

import torch
from torch import Tensor

from fjlt_kernels import Handover, is_capturing, keep_for_graphs, traits
from fjlt_torch import _buffers
from fjlt_torch._index import maintenance
from fjlt_torch._index.rows.store import NEVER, Store
from fjlt_torch._index.search.plan import prefers_brute_force
from fjlt_torch._index.search.view import Goal, Request, View
from fjlt_torch._index.transaction import ToRows, Transaction

_PATIENCE = 2.0  # seconds for which the searches that are under way may keep an old buffer
_engines: weakref.WeakSet[Engine] = weakref.WeakSet()


def _is_away(view: View) -> bool:
    """Whether the vectors are waiting on the host while their buffer is exchanged."""
    return view.store.vectors.shape[0] < view.store.used


def _in_buffer(rows: Tensor, capacity: int, device: torch.device) -> Tensor:
    buffer = _buffers.allocate((capacity, rows.shape[1]), rows.dtype, device)
    buffer[: len(rows)] = rows
    return buffer


class Engine:
    """Holds the current `View`. A writer makes the next one and swaps it in, so readers need no lock.

    Attributes:
        view: For its counts and settings. To read its tensors, call `read`.
        dim: The width of the user's vectors, which for packed bits is not that of the stored rows.
    """

    def __init__(self, view: View, dim: int, to_rows: ToRows) -> None:
        self.dim, self._to_rows = dim, to_rows
        self._lock = threading.RLock()
        self._writers = 0  # the depth to which `locked` is nested
        self._publish(view)
        _engines.add(self)

    def _publish(self, view: View) -> None:
        handover = Handover.after_writing(view.store.device)
        self.view = view if handover is view.handover else view._replace(handover=handover)

    def hand_over(self) -> None:
        """Makes other streams wait for the tables that this one has left in the cache."""
        with self._lock:
            self._publish(self.view)

    def read(self) -> View:
        """The current version, made safe to read on this stream."""
        view = self.view
        if view.handover is not None:
            if _is_away(view):
                with self._lock:
                    return self.read()
            view.handover.before_reading(view)
        return view

    def read_for(self, goal: Goal, queries: int, k: int | None = None) -> View:
        """The version for a search of so many queries, after any job that searches have paid for. `k` is
        given for a search with no filter, which may have no use for lists."""
        view = self.read()
        store = view.store
        if view.handover is not None and view.cache is not None and is_capturing(store.device):
            keep_for_graphs(self, (id(store.ids), store.version, store.used), view)
            return view._replace(cache=view.cache.scratch())
        if not (view.wear.changed or view.pending) or not maintenance.uses_lists(view, goal):
            return view
        if k and prefers_brute_force(view, Request(queries, k, goal), traits(store.device)):
            return view
        job = maintenance.before_search(view, queries)
        # While another thread writes or builds, the old tables serve.
        if job is None or not self._lock.acquire(blocking=False):
            return view
        try:
            return self.update(job) if self.view is view else view
        finally:
            self._lock.release()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other writers out."""
        # Buffers made in inference mode could not be added to outside it.
        mode = (
            torch.inference_mode(False)
            if torch.is_inference_mode_enabled()
            else contextlib.nullcontext()
        )
        with self._lock, mode:
            self._writers += 1
            try:
                yield
            except BaseException:
                self.view.store.undo()
                raise
            finally:
                self._writers -= 1

    def update(self, job: maintenance.Job) -> View:
        """Replaces the version by what the job makes of it."""
        with self.locked():
            view = self.read()
            if (changed := job(view)) is not view:
                self._publish(changed)
            return self.view

    @contextlib.contextmanager
    def write(self) -> Iterator[Transaction]:
        """The transaction is committed unless the block raises."""
        with self.locked():
            transaction = Transaction(self.read().store, self._to_rows, self._reserve)
            yield transaction
            view = self.view
            if transaction.edited and view.cache is not None:
                view = view._replace(cache=view.cache.without_columns(transaction.edited))
            self._publish(maintenance.after_write(view, transaction.store, transaction.added))

    def _reserve(self, count: int) -> Store:
        """Gives a GPU's buffers room for so many more rows.

        If the card cannot hold the old and the new buffer together, the rows wait on the host while one is
        exchanged for the other, and readers wait too.
        """
        store = self.view.store
        capacity, old_capacity, device = store.capacity_for(count), len(store.ids), store.device
        if device.type != "cuda" or capacity == old_capacity or not store.used:
            return store
        with contextlib.suppress(torch.OutOfMemoryError):
            self._publish(self.view._replace(store=store.with_room(count)))
            return self.view.store
        rows = store.vectors[: store.used].cpu()
        old_buffer = weakref.ref(store.vectors.untyped_storage())
        store = store._replace(vectors=store.vectors.new_empty((0, rows.shape[1])))
        try:
            self.view = self.view._replace(store=store)
            give_up = time.monotonic() + _PATIENCE
            while old_buffer() is not None and time.monotonic() < give_up:
                time.sleep(0.001)
            torch.cuda.synchronize(device)
            self._publish(
                self.view._replace(store=store.around(_in_buffer(rows, capacity, device)))
            )
        finally:
            if _is_away(self.view):
                self._put_back(rows, old_capacity)
        return self.view.store

    def _put_back(self, rows: Tensor, capacity: int) -> None:
        """If something else has taken even the old buffer's memory, the index moves to the CPU."""
        view = self.view

        def with_rows_on(device: torch.device) -> View:
            return view._replace(
                store=view.store._replace(vectors=_in_buffer(rows, capacity, device))
            )

        try:
            self._publish(with_rows_on(view.store.device))
        finally:
            if _is_away(self.view):
                self._publish(
                    maintenance.moved(with_rows_on(rows.device), lambda tensor: tensor.cpu())
                )

    def after_fork(self) -> None:
        """The thread that held the lock is not there to release it, or to finish its change."""
        self._lock, store = threading.RLock(), self.view.store
        if self._writers and store.ids.is_cpu:
            self._writers = 0
            store.expiry.numpy()[store.expiry.numpy() > store.version] = NEVER


def _after_fork() -> None:
    for engine in _engines:
        engine.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
