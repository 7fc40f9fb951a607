"""The two linear kernels as `torch.library` operators, with their derivatives and batching rules."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from fjlt_kernels import run
from fjlt_torch import _checks

WIDEST = 2**30

_library = torch.library.Library("fjlt_torch", "DEF")
_library.define("hadamard(Tensor x) -> Tensor")
_library.define(
    "project(Tensor x, Tensor signs, Tensor columns, Tensor values, int in_features, bool adjoint)"
    " -> Tensor"
)


def _on_rows(kernel: str, x: Tensor, *rest: Any) -> Tensor:
    x = x.resolve_neg().contiguous()
    if x.dim() == 2:
        return run(kernel, x, *rest)
    out = run(kernel, x.view(-1, x.shape[-1]), *rest)
    # Not a view: autograd forbids in-place changes to a view that an operator returns.
    return out.resize_((*x.shape[:-1], out.shape[1]))


def _fake_project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    return x.new_empty((*x.shape[:-1], in_features if adjoint else columns.shape[0]))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Not save_for_backward: these never need gradients, and may have been made in inference mode.
    ctx.rest = inputs[1:]


def _transposed(rest: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of the transposed map. Only `project` has any: H is symmetric."""
    return (*rest[:-1], not rest[-1]) if rest else ()


def _operator(rest: tuple[Any, ...]) -> Any:
    return torch.ops.fjlt_torch.project.default if rest else torch.ops.fjlt_torch.hadamard.default


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _apply(grad, *_transposed(ctx.rest)), *(None for _ in ctx.rest)


def _batched(info: Any, dims: tuple[int | None, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    def member(argument: Any, dim: int | None, i: int) -> Any:
        return argument if dim is None else argument.select(dim, i).contiguous()

    if dims[0] is not None and all(dim is None for dim in dims[1:]):
        return _apply(x.movedim(dims[0], 0), *rest), 0
    # An ensemble of layers: each has its own map.
    members = (
        [member(argument, dim, i) for argument, dim in zip((x, *rest), dims, strict=True)]
        for i in range(info.batch_size)
    )
    return torch.stack([_apply(*arguments) for arguments in members]), 0


_library.impl("hadamard", lambda x: _on_rows("hadamard", x), "CompositeExplicitAutograd")
_library.impl("project", lambda *all: _on_rows("project", *all), "CompositeExplicitAutograd")
torch.library.register_fake("fjlt_torch::hadamard", lambda x: x.new_empty(x.shape), lib=_library)
torch.library.register_fake("fjlt_torch::project", _fake_project, lib=_library)
for _name in ("fjlt_torch::hadamard", "fjlt_torch::project"):
    torch.library.register_autograd(_name, _backward, setup_context=_save, lib=_library)
    torch.library.register_vmap(_name, _batched, lib=_library)


class _Linear(torch.autograd.Function):
    """Adds forward-mode derivatives and `torch.func`, which an operator cannot register."""

    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)  # type: ignore[assignment]
    vmap = staticmethod(_batched)  # type: ignore[assignment]

    @staticmethod
    def forward(x: Tensor, *rest: Any) -> Tensor:
        return _untracked(x, *rest)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        return _apply(tangent, *ctx.rest)


def _apply(x: Tensor, *rest: Any) -> Tensor:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return _operator(rest)(x, *rest)
    transform = _functorch.peek_interpreter_stack()
    if transform and transform.key() == _functorch.TransformType.Functionalize:
        return _operator(rest)(x, *rest)
    if transform or (x.requires_grad and torch.is_grad_enabled()) or forward_ad._current_level >= 0:
        return _Linear.apply(x, *rest)
    return _untracked(x, *rest)


def _untracked(x: Tensor, *rest: Any) -> Tensor:
    if type(x) is Tensor and torch._C._has_storage(x) and not torch._C._len_torch_dispatch_stack():
        # Nothing is watching, and the dispatcher would cost more than a small row's transform.
        return _on_rows("project" if rest else "hadamard", x, *rest)
    return _operator(rest)(x, *rest)


project = _apply


def hadamard(x: Tensor, dim: int = -1) -> Tensor:
    """The orthonormal Walsh-Hadamard transform along `dim`, in natural order.

    >>> hadamard(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([ 5., -1., -2.,  0.])

    It equals `x @ H / sqrt(n)` with `H[i, j] = (-1) ** popcount(i & j)`, and is its own inverse.
    The size `n` must be a power of two. Sums are in float32 or better, and the dtype is kept.
    """
    _checks.floating("x", x)
    if not -x.dim() <= dim < x.dim():
        raise ValueError(f"dim is {dim}, but x has shape {tuple(x.shape)}")
    width = x.shape[dim]
    if width < 1 or width & (width - 1) or width > WIDEST:
        raise ValueError(
            f"x has width {width} along dim {dim}, but the Hadamard transform needs a power of two "
            "up to 2**30; pad with zeros, or use FJLT or SRHT, which take any width"
        )
    if dim in (-1, x.dim() - 1):
        return _apply(x)
    return _apply(x.movedim(dim, -1)).movedim(-1, dim)
