"""The linear kernels as `torch.library` operators, with their derivatives and batching rules."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import torch_compat
from fjlt_torch import _checks, _portable
from fjlt_torch._convert import arrays
from fjlt_torch._memory import reports_out_of_memory

WIDEST = 2**30

_library = torch.library.Library("fjlt_torch", "DEF")
_SCHEMAS = {
    "hadamard": "(Tensor x) -> Tensor",
    "project": (
        "(Tensor x, Tensor signs, Tensor columns, Tensor values, int in_features, bool adjoint) -> Tensor"
    ),
    "rotate": "(Tensor x, Tensor signs, bool adjoint) -> Tensor",
    "dense": "(Tensor x, Tensor matrix, bool adjoint) -> Tensor",
    "scatter": "(Tensor x, Tensor keys, int in_features, int out_features, bool adjoint) -> Tensor",
}


def _dense(x: Tensor, matrix: Tensor, adjoint: bool) -> Tensor:
    """An operator of its own, so that no switch for TF32 reaches it, forward or backward."""
    sums = torch.promote_types(x.dtype, torch.float32)
    with kernels.full_precision(x.device):
        # Some BLAS builds round differently by alignment, and equal input must agree.
        return (x.to(sums, copy=True) @ (matrix if adjoint else matrix.T).to(sums)).to(x.dtype)


_KERNELS: dict[str, Callable[..., Tensor]] = {
    "hadamard": kernels.hadamard,
    "project": kernels.project,
    "rotate": kernels.rotate,
    "dense": _dense,
    "scatter": kernels.scatter_dense,
}


@reports_out_of_memory
def _on_rows(name: str, x: Tensor, *rest: Any) -> Tensor:
    x = x.resolve_neg().contiguous()
    if x.dim() == 2:
        return _KERNELS[name](x, *rest)
    out = _KERNELS[name](x.view(-1, x.shape[-1]), *rest)
    # Not a view: autograd forbids in-place changes to a view that an operator returns.
    return out.resize_((*x.shape[:-1], out.shape[1]))


def _fake(name: str, x: Tensor, *rest: Any) -> Tensor:
    if name == "dense":
        return x.new_empty((*x.shape[:-1], rest[0].shape[int(rest[1])]))
    if name == "scatter":
        return x.new_empty((*x.shape[:-1], rest[1 if rest[3] else 2]))
    if name != "project":
        return x.new_empty(x.shape)
    _, columns, _, in_features, adjoint = rest
    return x.new_empty((*x.shape[:-1], in_features if adjoint else columns.shape[0]))


def _transposed(rest: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of the transposed map. `hadamard` has none: H is symmetric."""
    return (*rest[:-1], not rest[-1]) if rest else ()


def _save(name: str, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Not save_for_backward: these never need gradients, and may have been made in inference mode.
    ctx.operator = name
    ctx.rest = inputs[1:]
    ctx.backend = kernels.forced_backend()  # On a GPU, the backward pass runs in another thread.


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    with kernels.use_backend(ctx.backend) if ctx.backend else contextlib.nullcontext():
        gradient = _apply(ctx.operator, grad, *_transposed(ctx.rest))
    return gradient, *(None for _ in ctx.rest)


def _batched(
    name: str, info: Any, dims: tuple[int | None, ...], x: Tensor, *rest: Any
) -> tuple[Tensor, int]:
    def member(argument: Any, dim: int | None, i: int) -> Any:
        return argument if dim is None else argument.select(dim, i).contiguous()

    if dims[0] is not None and all(dim is None for dim in dims[1:]):
        return _apply(name, x.movedim(dims[0], 0), *rest), 0
    # An ensemble of layers: each has its own map.
    members = (
        [member(argument, dim, i) for argument, dim in zip((x, *rest), dims, strict=True)]
        for i in range(info.batch_size)
    )
    return torch.stack([_apply(name, *arguments) for arguments in members]), 0


for _name, _schema in _SCHEMAS.items():
    # `project` keeps its plan, and torch.compile's CUDA graphs let nothing outlive a call in their memory.
    _library.define(_name + _schema, tags=[torch.Tag.cudagraph_unsafe] * (_name == "project"))
    _library.impl(_name, functools.partial(_on_rows, _name), "CompositeExplicitAutograd")
    _full_name = f"fjlt_torch::{_name}"
    torch.library.register_fake(_full_name, functools.partial(_fake, _name), lib=_library)
    torch.library.register_autograd(
        _full_name, _backward, setup_context=functools.partial(_save, _name), lib=_library
    )
    torch.library.register_vmap(_full_name, functools.partial(_batched, _name), lib=_library)


class _Linear(torch.autograd.Function):
    """Adds forward-mode derivatives and `torch.func`, which an operator cannot register."""

    @staticmethod
    def forward(name: str, x: Tensor, *rest: Any) -> Tensor:
        return _untracked(name, x, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(inputs[0], ctx, inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, *_backward(ctx, grad)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor, *__: Any) -> Tensor:  # type: ignore[override]
        return _apply(ctx.operator, tangent, *ctx.rest)

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int | None, ...], name: str, *arguments: Any
    ) -> tuple[Tensor, int]:  # type: ignore[override]
        return _batched(name, info, dims[1:], *arguments)


def _operator(name: str) -> Any:
    return getattr(torch.ops.fjlt_torch, name).default


def _apply(name: str, x: Tensor, *rest: Any) -> Tensor:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        # A program or a trace of a dense layer needs no operator of ours.
        if (name == "dense" and not torch.compiler.is_dynamo_compiling()) or _portable.is_wanted():
            return _portable.STANDARD[name](x, *rest)
        return _operator(name)(x, *rest)
    is_transformed = torch_compat.has_transforms()
    if is_transformed and torch_compat.is_functionalizing():
        return _operator(name)(x, *rest)
    needs_gradient = x.requires_grad and torch.is_grad_enabled()
    if is_transformed or needs_gradient or torch_compat.in_forward_mode():
        return _Linear.apply(name, x, *rest)
    return _untracked(name, x, *rest)


def _untracked(name: str, x: Tensor, *rest: Any) -> Tensor:
    if type(x) is Tensor and torch_compat.has_storage(x) and not torch_compat.dispatch_modes():
        # Nothing is watching, and the dispatcher would cost more than a small row's transform.
        return _on_rows(name, x, *rest)
    return _operator(name)(x, *rest)


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    return _apply("project", x, signs, columns, values, in_features, adjoint)


def rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    return _apply("rotate", x, signs, adjoint)


def dense(x: Tensor, matrix: Tensor, adjoint: bool) -> Tensor:
    return _apply("dense", x, matrix, adjoint)


def scatter(x: Tensor, keys: Tensor, in_features: int, out_features: int, adjoint: bool) -> Tensor:
    return _apply("scatter", x, keys, in_features, out_features, adjoint)


def hadamard(x: Any, dim: int = -1, *, block: int | None = None) -> Tensor:
    """The orthonormal Walsh-Hadamard transform along `dim`, in natural order.

    Examples:
        >>> hadamard(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([ 5., -1., -2.,  0.])

    It equals `x @ H / sqrt(n)`, and is its own inverse. If the size `n` is a power of two, `H[i, j] =
    (-1) ** popcount(i & j)`. The size may also be 12, 20 or 28 times a power of two. `H` is then the
    Kronecker product of Paley's symmetric matrix of that order and the matrix above.

    Args:
        x: A floating-point tensor, an array or a list. Sums are made in float32 or better, and the
            result keeps the dtype.
        dim: The dimension to transform.
        block: If given, each run of this many elements is transformed separately.
    """
    if isinstance(x, torch.fx.Proxy):
        return x.tracer.create_proxy("call_function", hadamard, (x, dim), {"block": block})  # type: ignore[return-value]
    if not isinstance(x, Tensor):
        x = arrays.as_floats("x", arrays.tensor("x", x))
    _checks.floating("x", x)
    if not -x.dim() <= _checks.integer("dim", dim, -(2**63)) < x.dim():
        raise ValueError(f"dim is {dim}, but x has shape {tuple(x.shape)}")
    width = int(x.shape[dim])
    size = width if block is None else _checks.integer("block", block)
    if not kernels.paley_order(size) or size > WIDEST:
        came = f"x has width {width} along dim {dim}" if block is None else f"block is {size}"
        raise ValueError(
            f"{came}, but the Hadamard transform needs 1, 12, 20 or 28 times a power of two, up to "
            "2**30; use Rotation, FJLT or SRHT, which take any width"
        )
    if width % size:
        raise ValueError(
            f"block is {size}, which does not divide the width {width} along dim {dim}"
        )
    last = dim in (-1, x.dim() - 1)
    rows = x if last else x.movedim(dim, -1)
    if size == width:
        out = _apply("hadamard", rows)
    else:
        out = _apply("hadamard", rows.reshape(-1, size)).reshape(rows.shape)
    return out if last else out.movedim(-1, dim)
