"""`Index.search` as `torch.library` operators, so that compilers and tracers see one opaque step.

`search` names a live index, and so sees its later changes. An exported program must stand alone, so
it holds `search_rows` and a copy of the rows, from which the tables are built when it first runs.
"""

from __future__ import annotations

import json
import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fjlt_kernels import Neighbours, distance, torch_compat
from fjlt_torch import _arrays, _tracing
from fjlt_torch._index.asking import Filters
from fjlt_torch._index.base import BaseIndex
from fjlt_torch._index.metrics import METRICS
from fjlt_torch._index.originals import read, source_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import filter_forms
from fjlt_torch._index.search.snapshot import Promise

Results = tuple[Tensor, Tensor, Tensor]  # distances, ids, and the neighbours' vectors if asked for

live_indexes: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_rebuilt = WeakTensorKeyDictionary()

_ARGUMENTS = (
    "Tensor? allow, Tensor? exclude, int k, float recall, float eps, float delta, bool with_vectors"
)
_SHARED = _ARGUMENTS.count(",") + 1
_CONDITIONS = 'Tensor? values=None, str names=""'
_BETWEEN = "\x1f"  # the names
_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
_library = torch.library.Library("fjlt_torch", "FRAGMENT")
_library.define(
    f"search(Tensor queries, {_ARGUMENTS}, str index, str metric, {_CONDITIONS}) -> (Tensor, Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,
)
_library.define(
    f"search_rows(Tensor queries, {_ARGUMENTS}, Tensor vectors, Tensor ids, str settings, str metric, "
    f"{_CONDITIONS}) -> (Tensor, Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,
)


def vectors_of(store: Store, ids: Tensor, originals: Any = None) -> Tensor:
    if not store.live or not (originals is None or (ids >= 0).any()):
        return store.vectors.new_zeros((*ids.shape, store.dim), dtype=torch.float32)
    if originals is not None:
        distinct, places = ids.where(ids >= 0, ids.max()).unique(return_inverse=True)
        return read(source_of(originals, store), store, distinct)[places]
    slots = store.find(ids).clamp(min=0)
    return store.originals(slots.flatten()).float().view(*ids.shape, store.dim)


def _answer(
    index: Any,
    queries: Tensor,
    filters: Filters,
    k: int,
    promise: Promise,
    with_vectors: bool,
    originals: Any = None,
) -> Results:
    given = _arrays.tensor("queries", queries, index.device)
    (distances, ids), store = index._search(given, k, promise, filters, originals)
    vectors = (
        vectors_of(store, ids, originals) if with_vectors else distances.new_empty((*ids.shape, 0))
    )
    return distances, ids, vectors


def _fit_a_graph(filters: Filters) -> bool:
    """Whether the conditions on attributes are all tensors of integers, which an operator can take."""
    tables = [each for each in (filters.same, filters.different) if each is not None]
    return filters.where is None and all(
        isinstance(table, dict)
        and all(isinstance(own, Tensor) and own.dtype in _INTEGERS for own in table.values())
        for table in tables
    )


def _as_arguments(filters: Filters, queries: Tensor) -> tuple[Any, ...]:
    """The values as one tensor, with a last dimension for the conditions; and their names, each after a
    sign that says whether it is `same` or `different`."""
    signed = [("=", filters.same or {}), ("!", filters.different or {})]
    names = [sign + name for sign, table in signed for name in table]
    if not names:
        return ()
    shape = queries.shape[:-1]
    for name, own in (pair for _, table in signed for pair in table.items()):
        if own.dim() and own.numel() != math.prod(shape):
            raise ValueError(
                f"column {name!r} has {own.numel()} values for {math.prod(shape)} queries"
            )
    values = [
        own.reshape(shape) if own.dim() else own.expand(shape)
        for _, table in signed
        for own in table.values()
    ]
    return torch.stack([own.to(queries.device, torch.int64) for own in values], -1), _BETWEEN.join(
        names
    )


def _from_arguments(
    index: Any,
    queries: Tensor,
    rest: tuple[Any, ...],
    values: Tensor | None = None,
    names: str = "",
) -> Results:
    allow, exclude, k, recall, eps, delta, with_vectors = rest
    tables: dict[str, Any] = {"=": None, "!": None}
    for name, own in (
        zip(names.split(_BETWEEN), values.unbind(-1), strict=True) if values is not None else ()
    ):
        tables[name[0]] = (tables[name[0]] or {}) | {name[1:]: own}
    filters = Filters.of(allow, exclude, None, tables["="], tables["!"])
    return _answer(index, queries, filters, k, Promise(recall, eps, delta), with_vectors)


@_tracing.untraceable
def search_with_where_or_originals(*arguments: Any) -> Results:
    return _answer(*arguments)


def search(
    index: Any, queries: Any, k: int, promise: Promise, filters: Filters, originals: Any
) -> Neighbours:
    """`Index.search`, when it is traced or a derivative may be asked of it."""
    symbolic = isinstance(queries, torch.fx.Proxy)
    if not isinstance(queries, Tensor) and not symbolic:
        queries = _arrays.tensor("queries", queries, index.device)
    if not symbolic and queries.dim() == 1 and queries.shape[0] == 0:
        queries = queries.reshape(0, index.dim)
    needs = symbolic or queries.requires_grad or _tracing.is_transformed()
    needs = needs and not METRICS[index.metric].is_binary
    plain = queries.detach() if needs else queries
    if not symbolic and not _tracing.is_watched():  # Only a derivative is wanted.
        found = _answer(index, plain, filters, k, promise, needs, originals)
    elif originals is not None or not _fit_a_graph(filters):
        found = search_with_where_or_originals(index, plain, filters, k, promise, needs, originals)
    else:
        allow, exclude = (
            part
            if part is None or isinstance(part, (Tensor, torch.fx.Proxy))
            else filter_forms.as_tensor(filter_forms.read(name, part, index._state.store))
            for name, part in (("allow", filters.allow), ("exclude", filters.exclude))
        )
        arguments, last = (plain, allow, exclude, k, *promise, needs), _as_arguments(filters, plain)
        if torch_compat.is_exporting():
            found = torch.ops.fjlt_torch.search_rows(
                *arguments, *index._frozen(), index.metric, *last
            )
        else:
            found = torch.ops.fjlt_torch.search(*arguments, index._name, index.metric, *last)
    distances, ids, vectors = found[0], found[1], found[2]  # A proxy cannot be unpacked.
    parts = (queries, vectors, distances, ids, index.metric)
    if needs and symbolic:
        distances = queries.tracer.create_proxy("call_function", with_gradients, parts, {})
    elif needs:
        distances = with_gradients(*parts)
    return Neighbours(distances, ids)


def _search(queries: Tensor, *rest: Any) -> Results:
    name, _, *conditions = rest[_SHARED:]
    index = live_indexes.get(name)
    if index is None:
        raise RuntimeError(
            "this graph searches an Index that is gone, or is in another process; use torch.export, "
            "whose programs hold the rows"
        )
    return _from_arguments(index, queries, rest[:_SHARED], *conditions)


def _search_rows(queries: Tensor, *rest: Any) -> Results:
    vectors, ids, settings, _, *conditions = rest[_SHARED:]
    version = (torch_compat.version_of(vectors), ids.data_ptr(), settings)
    known = _rebuilt.get(vectors)
    if known is None or known[0] != version:
        options = json.loads(settings)
        options["dtype"] = getattr(torch, options["dtype"])
        index: Any = BaseIndex._kinds["Index"](**options, device=vectors.device)
        if vectors.dim() == 1:
            index.set_extra_state(vectors)
        else:
            index.add(vectors, ids)
        known = _rebuilt[vectors] = version, index
    return _from_arguments(known[1], queries, rest[:_SHARED], *conditions)


def _fake(queries: Tensor, allow: Any, exclude: Any, k: int, *rest: Any) -> Results:
    shape = (*queries.shape[:-1], k)
    with_vectors = rest[3]
    return (
        queries.new_empty(shape, dtype=torch.float32),
        queries.new_empty(shape, dtype=torch.int64),
        queries.new_empty((*shape, queries.shape[-1] if with_vectors else 0), dtype=torch.float32),
    )


def _batched(operator: Any) -> Callable[..., Any]:
    def rule(
        info: Any, dims: tuple[int | None, ...], *arguments: Any
    ) -> tuple[Results, tuple[int, ...]]:
        queries, allow, exclude = arguments[:3]
        shared = all(part is None or part.dim() <= 1 for part in (allow, exclude))
        shared &= not isinstance(arguments[-2], Tensor)  # the values of any conditions
        if shared and dims[0] is not None and all(dim is None for dim in dims[1:]):
            return operator(queries.movedim(dims[0], 0), *arguments[1:]), (0, 0, 0)
        members = (
            operator(
                *(
                    a if dim is None else a.select(dim, i)
                    for a, dim in zip(arguments, dims, strict=True)
                )
            )
            for i in range(info.batch_size)
        )
        return tuple(map(torch.stack, zip(*members, strict=True))), (0, 0, 0)  # type: ignore[return-value]

    return rule


def with_gradients(
    queries: Tensor, vectors: Tensor, distances: Tensor, ids: Tensor, metric: str
) -> Tensor:
    """The same distances, with every derivative that they have in the queries and the vectors."""
    present = ids >= 0
    again = distance(queries.where(present[..., :1], 0)[..., None, :], vectors, metric).where(
        present, 0
    )
    return distances + (again - again.detach()).to(distances.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Results) -> None:
    ctx.count = len(inputs)
    ctx.metric = inputs[-3]
    ctx.save_for_backward(inputs[0], *output)
    ctx.mark_non_differentiable(*output[1:])


def _backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
    queries, distances, ids, vectors = ctx.saved_tensors
    if vectors.shape[-1] != queries.shape[-1]:
        raise RuntimeError(
            "this search was traced with queries that needed no gradient; trace it with some that do"
        )
    pull = torch.func.vjp(
        lambda q: with_gradients(q, vectors, distances, ids, ctx.metric), queries
    )[1]
    return *pull(grad), *[None] * (ctx.count - 1)


for _name, _kernel in (("search", _search), ("search_rows", _search_rows)):
    _library.impl(_name, _kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"fjlt_torch::{_name}", _fake, lib=_library)
    torch.library.register_autograd(
        f"fjlt_torch::{_name}", _backward, setup_context=_save, lib=_library
    )
    torch.library.register_vmap(
        f"fjlt_torch::{_name}", _batched(getattr(torch.ops.fjlt_torch, _name)), lib=_library
    )
