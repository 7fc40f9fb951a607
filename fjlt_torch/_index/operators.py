"""`Index.search` as `torch.library` operators, so that compilers and tracers see one opaque step.

`search` names a live index, and so sees its later changes. An exported program must stand alone, so
it holds `search_rows` and a copy of the rows, from which the tables are built when it first runs.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fjlt_kernels import Neighbours, torch_compat
from fjlt_torch import _tracing
from fjlt_torch._convert import arrays, id_filters
from fjlt_torch._convert.ids import integer_ids
from fjlt_torch._format.state_dict import pack, unpack
from fjlt_torch._index import module, searches
from fjlt_torch._index.engine import Engine
from fjlt_torch._index.metrics import METRICS
from fjlt_torch._index.search.filter import given_filters
from fjlt_torch._index.search.view import Promise
from fjlt_torch._index.searches import with_gradients

Results = tuple[Tensor, Tensor, Tensor]  # distances, ids, and the neighbours' vectors if asked for

_rebuilt = WeakTensorKeyDictionary()

_ARGUMENTS = (
    "Tensor? allow, Tensor? exclude, int k, float recall, float eps, float delta, bool with_vectors"
)
_SHARED = _ARGUMENTS.count(",") + 1
_CONDITIONS = 'Tensor? values=None, str names=""'
_SIGNS = {"same": "=", "different": "!"}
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


def _vectors_dtype(queries: Tensor) -> torch.dtype:
    return torch.float64 if queries.dtype is torch.float64 else torch.float32


def _answer(
    engine: Engine,
    queries: Tensor,
    filters: Mapping[str, Any],
    k: int,
    promise: Promise,
    with_vectors: bool,
    originals: Any = None,
) -> Results:
    queries = arrays.tensor("queries", queries, engine.view.store.device)
    (distances, ids), store = searches.search(engine, queries, k, promise, filters, originals)
    vectors = (
        searches.vectors_of(store, ids, originals)
        if with_vectors
        else distances.new_empty((*ids.shape, 0))
    )
    return distances, ids, vectors.to(_vectors_dtype(queries))


@_tracing.untraceable
def search_with_where_or_originals(*arguments: Any) -> Results:
    return _answer(*arguments)


def _fit_a_graph(filters: Mapping[str, Any]) -> bool:
    """Whether the conditions on attributes are all tensors of integers, which an operator can take."""
    tables = [filters[name] for name in _SIGNS if name in filters]
    return "where" not in filters and all(
        isinstance(table, dict)
        and all(
            isinstance(values, Tensor) and values.dtype in _INTEGERS for values in table.values()
        )
        for table in tables
    )


def _ids_argument(engine: Engine, name: str, data: Any) -> Any:
    """`allow` or `exclude` as a tensor, which the operator checks against the ids when it runs."""
    if data is None or isinstance(data, (Tensor, torch.fx.Proxy)):
        return data
    store = engine.view.store
    parsed = id_filters.parse(name, data, store.device)
    if isinstance(parsed, range):  # The index may come to hold any of these.
        return integer_ids(name, parsed, store.device)
    if not isinstance(parsed, Tensor):
        parsed = id_filters.as_tensor(
            id_filters.resolved(name, parsed, store.id_space(), store.device)
        )
    return parsed


def _condition_arguments(filters: Mapping[str, Any], queries: Tensor) -> tuple[Any, ...]:
    """The values as one tensor, with a last dimension for the conditions; and their names, each after a
    sign that says whether it is `same` or `different`."""
    names, columns = [], []
    for argument, sign in _SIGNS.items():
        for name, values in filters.get(argument, {}).items():
            shape = queries.shape[:-1]
            if values.dim() and values.numel() != math.prod(shape):
                raise ValueError(
                    f"column {name!r} has {values.numel()} values for {math.prod(shape)} queries"
                )
            values = values.reshape(shape) if values.dim() else values.expand(shape)
            names.append(sign + name)
            columns.append(values.to(queries.device, torch.int64))
    return (torch.stack(columns, -1), _BETWEEN.join(names)) if names else ()


def _from_arguments(
    index: module.IndexModule,
    queries: Tensor,
    rest: tuple[Any, ...],
    values: Tensor | None = None,
    names: str = "",
) -> Results:
    allow, exclude, k, recall, eps, delta, with_vectors = rest
    filters = given_filters(allow=allow, exclude=exclude)
    if values is not None:
        for name, column in zip(names.split(_BETWEEN), values.unbind(-1), strict=True):
            argument = "same" if name[0] == _SIGNS["same"] else "different"
            filters.setdefault(argument, {})[name[1:]] = column
    return _answer(
        module.engine_of(index), queries, filters, k, Promise(recall, eps, delta), with_vectors
    )


def frozen(index: module.IndexModule) -> tuple[Tensor, Tensor, str]:
    """The rows and the settings, for an exported program. Anything but plain rows goes as a saved index."""
    with torch_compat.without_modes(), torch_compat.without_torch_function():
        store = module.engine_of(index).read().store
        vectors, ids = store.live_rows()
        settings = module.settings_of(index) | {"seed": index.seed}
        if store.packing or store.attributes or store.is_wide:
            vectors, ids = (
                pack(module.exported(index)).as_subclass(Tensor).to(store.device),
                ids[:0],
            )
        return vectors.clone(), ids.clone(), json.dumps(settings | {"rounding": store.rounding})


def search(
    engine: Engine,
    name: str,
    freeze: Callable[[], tuple[Tensor, Tensor, str]],
    queries: Any,
    k: int,
    promise: Promise,
    filters: Mapping[str, Any],
    originals: Any,
    metric: str,
) -> Neighbours:
    """`Index.search`, when it is traced or a derivative may be asked of it.

    A graph finds the index by its `name`. An exported program holds what `freeze` returns.
    """
    is_symbolic = isinstance(queries, torch.fx.Proxy)
    if not is_symbolic:
        if not isinstance(queries, Tensor):
            queries = arrays.tensor("queries", queries, engine.view.store.device)
        if queries.dim() == 1 and queries.shape[0] == 0:
            queries = queries.reshape(0, engine.dim)
    needs_gradients = is_symbolic or queries.requires_grad or _tracing.is_transformed()
    needs_gradients = needs_gradients and not METRICS[metric].is_binary
    plain = queries.detach() if needs_gradients else queries
    if not is_symbolic and not _tracing.is_watched():  # Only a derivative is wanted.
        found = _answer(engine, plain, filters, k, promise, needs_gradients, originals)
    elif originals is not None or not _fit_a_graph(filters):
        found = search_with_where_or_originals(
            engine, plain, filters, k, promise, needs_gradients, originals
        )
    else:
        allow = _ids_argument(engine, "allow", filters.get("allow"))
        exclude = _ids_argument(engine, "exclude", filters.get("exclude"))
        arguments = plain, allow, exclude, k, *promise, needs_gradients
        conditions = _condition_arguments(filters, plain)
        if torch_compat.is_exporting():
            found = torch.ops.fjlt_torch.search_rows(*arguments, *freeze(), metric, *conditions)
        else:
            found = torch.ops.fjlt_torch.search(*arguments, name, metric, *conditions)
    distances, ids, vectors = found[0], found[1], found[2]  # A proxy cannot be unpacked.
    parts = (queries, vectors, distances, ids, metric)
    if needs_gradients and is_symbolic:
        distances = queries.tracer.create_proxy("call_function", with_gradients, parts, {})
    elif needs_gradients:
        distances = with_gradients(*parts)
    return Neighbours(distances, ids)


def _search(queries: Tensor, *rest: Any) -> Results:
    name, _, *conditions = rest[_SHARED:]
    index = module.live_indexes.get(name)
    if index is None:
        raise RuntimeError(
            "this graph searches an Index that is gone, or is in another process; use torch.export, "
            "whose programs hold the rows"
        )
    return _from_arguments(index, queries, rest[:_SHARED], *conditions)


def _thawed(vectors: Tensor, ids: Tensor, settings: str) -> module.IndexModule:
    """The inverse of `frozen`."""
    if vectors.dim() == 1:
        with torch.inference_mode(False):
            return module.from_tensors(unpack(vectors, vectors.device), "the program")
    options = json.loads(settings)
    # Rows that have lost no digits make an index that does not round its queries either.
    has_default_dtype = options.pop("rounding", None) == "none"
    options["dtype"] = None if has_default_dtype else getattr(torch, options["dtype"])
    index = module.class_of("Index")(**options, device=vectors.device)
    index.add(vectors, ids)
    return index


def _search_rows(queries: Tensor, *rest: Any) -> Results:
    vectors, ids, settings, _, *conditions = rest[_SHARED:]
    version = (torch_compat.version_of(vectors), ids.data_ptr(), settings)
    known_version, index = _rebuilt.get(vectors, (None, None))
    if known_version != version:
        _rebuilt[vectors] = _, index = version, _thawed(vectors, ids, settings)
    return _from_arguments(index, queries, rest[:_SHARED], *conditions)


def _fake(queries: Tensor, allow: Any, exclude: Any, k: int, *rest: Any) -> Results:
    shape = (*queries.shape[:-1], k)
    with_vectors = rest[3]
    return (
        queries.new_empty(shape, dtype=torch.float32),
        queries.new_empty(shape, dtype=torch.int64),
        queries.new_empty(
            (*shape, queries.shape[-1] if with_vectors else 0), dtype=_vectors_dtype(queries)
        ),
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
