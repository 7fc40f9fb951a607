"""`Index.search` as `torch.library` operators, so that compilers and tracers see one opaque step.

`search` names a live index, and so sees its later changes. An exported program must stand alone, so
it holds `search_rows` and a copy of the rows, from which the tables are built when it first runs.
"""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fjlt_kernels import distance

Results = tuple[Tensor, Tensor, Tensor]  # distances, ids, and the neighbours' vectors if asked for

live_indexes: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_rebuilt = WeakTensorKeyDictionary()

_ARGUMENTS = (
    "Tensor? allow, Tensor? exclude, int k, float recall, float eps, float delta, bool with_vectors"
)
_library = torch.library.Library("fjlt_torch", "FRAGMENT")
_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
_library.define(
    f"search(Tensor queries, {_ARGUMENTS}, str index, str metric) -> (Tensor, Tensor, Tensor)",
    tags=_TAGS,
)
_library.define(
    f"search_rows(Tensor queries, {_ARGUMENTS}, Tensor vectors, Tensor ids, str settings, str metric)"
    " -> (Tensor, Tensor, Tensor)",
    tags=_TAGS,
)


def _search(queries: Tensor, *rest: Any) -> Results:
    *arguments, name, _ = rest
    index = live_indexes.get(name)
    if index is None:
        raise RuntimeError(
            "this graph searches an Index that is gone, or is in another process; use torch.export, "
            "whose programs hold the rows"
        )
    return index._answer(queries, *arguments)


def _search_rows(queries: Tensor, *rest: Any) -> Results:
    from fjlt_torch._index.index import Index

    *arguments, vectors, ids, settings, _ = rest
    version = (0 if vectors.is_inference() else vectors._version, ids.data_ptr(), settings)
    known = _rebuilt.get(vectors)
    if known is None or known[0] != version:
        options = json.loads(settings)
        options["dtype"] = getattr(torch, options["dtype"])
        index = Index(**options, device=vectors.device)
        if index.bits:
            index.set_extra_state(vectors)
        else:
            index.add(vectors, ids)
        known = _rebuilt[vectors] = version, index
    return known[1]._answer(queries, *arguments)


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
    ctx.metric = inputs[-1]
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
