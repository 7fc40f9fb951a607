"""What all projections share."""

from __future__ import annotations

import abc
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from fjlt_kernels import batches, torch_compat
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._ops import WIDEST
from fjlt_torch._projections import parts
from fjlt_torch._projections.distortion import distortion
from fjlt_torch._projections.frozen import Drawn, FrozenDraw, Layout
from fjlt_torch._projections.sizing import chance_per_pair, gaussian_dim
from fjlt_torch._random import Draws, resolve_seed

MOST_DRAWN = 2**28  # numbers in one of a layer's tensors
_P = TypeVar("_P", bound="Projection")


def check_sparse(x: Tensor) -> None:
    if x.dim() != 2:
        raise ValueError(f"sparse input must be a matrix, not of shape {tuple(x.shape)}")
    if x.dense_dim():
        raise ValueError("sparse input must be sparse in both dimensions; call to_dense() first")


class Projection(FrozenDraw):
    """A fixed random linear map, scaled so that `‖layer(x)‖_p ≈ ‖x‖₂`.

    The drawn tensors are buffers. They follow the layer to a device, but keep their dtypes under
    `.half()` and the like, so that the map stays the same; the output has the input's dtype.
    """

    _widest = WIDEST
    _shown: tuple[str, ...] = ()  # what the repr adds
    _keys: tuple[Any, ...] = ()  # of the first dict of parts, in its order

    def __init__(
        self, in_features: int, out_features: int, p: int, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.in_features = _checks.integer("in_features", in_features, most=self._widest)
        self.out_features = _checks.integer("out_features", out_features, most=2**24)
        _checks.choice("p", p, (1, 2))
        self.p = int(p)
        self._dtype = torch.get_default_dtype() if dtype is None else dtype
        _checks.choice("dtype", self._dtype, _checks.FLOATS)

    @abc.abstractmethod
    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        """The map or its transpose, on checked input."""

    def _map_parts(self, matrices: list[Tensor], drawn: Drawn) -> Tensor:
        """The map of the joined matrices. Only a layer whose own work is as large joins them."""
        dtype = parts.common_dtype(matrices)
        return self._map(torch.cat([part.to(dtype) for part in matrices], 1), drawn, False)

    def _allocate(self, layout: Layout, seed: int | None, device: _checks.Device) -> None:
        for name, (shape, _) in layout.items():
            if math.prod(shape) > MOST_DRAWN:
                raise ValueError(
                    f"{type(self).__name__}({self.in_features}, {self.out_features}) would hold "
                    f"{math.prod(shape):,} numbers in its {name[1:]}, past the limit of "
                    f"{MOST_DRAWN:,}; use FJLT at its default density, or fewer features"
                )
        self._register(layout, seed, device)

    def _scale(self) -> float:
        """The factor for outputs of unit variance (Lemma 1's 1/α_p, with α₂ = √k)."""
        k = self.out_features
        return k**-0.5 if self.p == 2 else math.sqrt(math.pi / 2) / k

    def _checked(self, name: str, x: Tensor, adjoint: bool) -> Tensor:
        if isinstance(x, torch.fx.Proxy):
            return self._as_one_node(x, adjoint)
        _checks.floating(name, x)
        width = self.out_features if adjoint else self.in_features
        if x.dim() == 0 or x.shape[-1] != width:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but this {type(self).__name__} takes width "
                f"{width} in the last dimension"
            )
        drawn = self._drawn()
        _checks.same_device(name, x, drawn["_seed"].device, "the layer")
        return (
            self._map(x, drawn, adjoint)
            if x.layout is torch.strided
            else self._sparse(x, drawn, adjoint)
        )

    def _as_one_node(self, x: Any, adjoint: bool) -> Any:
        """For `torch.fx`, to which the layer is a leaf, as `nn.Linear` is."""
        tracer: Any = (
            x if isinstance(x, torch.fx.Proxy) else next(iter(parts.values_of(x)))
        ).tracer
        if tracer.root is not self:
            return tracer.create_proxy(
                "call_method", "adjoint" if adjoint else "forward", (self, x), {}
            )

        def projection(x: Any) -> Tensor:
            return self.adjoint(x) if adjoint else self.forward(x)

        return tracer.create_proxy("call_function", projection, (x,), {})

    @reports_out_of_memory
    def _sparse(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        """Makes a few rows dense at a time."""
        check_sparse(x)
        if x.shape[1] > WIDEST:
            raise ValueError(
                f"x is sparse and {x.shape[1]:,} wide, which is too wide to make dense; use SparseProjection"
            )
        x = x.to_sparse_coo().coalesce()
        rows, columns = x.indices()
        values = x.values()
        starts = torch.searchsorted(rows.contiguous(), torch.arange(len(x) + 1, device=x.device))
        results = []
        for batch in batches(len(x), 8 * x.shape[1]):
            first, end, _ = batch.indices(len(x))
            entries = slice(int(starts[first]), int(starts[end]))
            dense = values.new_zeros((end - first, x.shape[1]))
            dense.index_put_(
                (rows[entries] - first, columns[entries]), values[entries], accumulate=True
            )
            results.append(self._map(dense, drawn, adjoint))
        return torch.cat(results)

    def forward(self, x: Tensor | Sequence[Tensor] | Mapping[str, Tensor]) -> Tensor:
        """Projects `x`. The result equals `x @ to_dense().T`.

        Args:
            x: A tensor of shape `(..., in_features)`, or a sparse matrix. It may also be a list or a
                dict of tensors of shapes `(batch, ...)`, which are treated as if they were flattened and
                concatenated in order. Only `KacProjection` and `Rotation` make that copy. The first dict
                fixes the keys and their order, which are saved in the `state_dict`.
        """
        if isinstance(x, Tensor) or not isinstance(x, (list, tuple, Mapping)):
            return self._checked("x", x, False)  # type: ignore[arg-type]
        if any(isinstance(part, torch.fx.Proxy) for part in parts.values_of(x)):
            return self._as_one_node(x, False)
        drawn = self._drawn()
        if isinstance(x, Mapping) and self._keys:
            x = parts.in_order(x, self._keys)
        matrices = parts.as_matrices(
            x, self.in_features, drawn["_seed"].device, type(self).__name__
        )
        if isinstance(x, Mapping) and not self._keys and not torch_compat.is_exporting():
            self._keys = tuple(map(parts.name_of, x))
        return self._map_parts(matrices, drawn).to(parts.common_dtype(matrices))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        if self._keys:
            text = json.dumps([parts.name_of(key) for key in self._keys])
            destination[prefix + "_keys"] = torch.tensor(
                list(text.encode()), dtype=torch.uint8, device="cpu"
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        saved, errors = state.pop(prefix + "_keys", None), rest[-1]
        errors_before = len(errors)
        super()._load_from_state_dict(state, prefix, *rest)
        if saved is not None and len(errors) == errors_before:
            self._keys = tuple(json.loads(bytes(saved.byte().tolist())))

    def adjoint(self, y: Tensor) -> Tensor:
        """Applies the transposed map. The result equals `y @ to_dense()`.

        Args:
            y: A tensor of shape `(..., out_features)`.
        """
        return self._checked("y", y, True)

    @reports_out_of_memory
    def to_dense(self) -> Tensor:
        """The map as a matrix of shape `(out_features, in_features)`, in the layer's dtype."""
        k = self.out_features
        d = self.in_features
        if k * d > 2**31:
            raise ValueError(
                f"the dense matrix would have {k * d:,} entries, past the limit of 2**31"
            )
        eye = torch.eye(min(k, d), dtype=self._dtype, device=self._seed.device)
        return self.adjoint(eye) if k <= d else self.forward(eye).T.contiguous()

    @classmethod
    def _check_sizable(cls) -> None:
        """Raises for a kind of layer whose width is not a choice."""

    @classmethod
    def _size(
        cls,
        in_features: int,
        n_points: int,
        eps: float,
        p: int,
        chance: float,
        options: dict[str, Any],
    ) -> int:
        """The width at which a pair fails with at most this chance. It may add to `options`."""
        return gaussian_dim(eps, chance, p)

    @classmethod
    def for_points(
        cls: type[_P],
        in_features: int,
        n_points: int,
        eps: float,
        *,
        p: int = 2,
        delta: float = 0.01,
        **options: Any,
    ) -> _P:
        """Makes a layer that is wide enough to preserve all the distances among `n_points` points.

        Examples:
            >>> import fjlt_torch as ft
            >>> ft.FJLT.for_points(4096, n_points=10_000, eps=0.2).out_features
            554

        If that needs `in_features` outputs or more, `p=2` raises `ValueError`. With `p=1` it only warns,
        since the layer is still useful as an embedding into l1.

        Args:
            in_features: The width of the input.
            n_points: The number of points whose distances must be preserved.
            eps: Every distance stays within a factor `1 ± eps`. This bounds distances, and not their
                squares.
            p: The norm in which the result is measured, 2 or 1.
            delta: The probability that some distance changes by more.
            **options: Other arguments for the constructor, such as `seed`.
        """
        cls._check_sizable()
        in_features = _checks.integer("in_features", in_features, most=cls._widest)
        chance = chance_per_pair(n_points, eps, p, delta)
        k = cls._size(in_features, n_points, float(eps), p, chance, options)
        if k >= in_features:
            message = (
                f"keeping {n_points} points within eps={eps} needs {k} dimensions, which is no "
                f"fewer than in_features={in_features}; raise eps, or use the points as they are"
            )
            if p == 2:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        return cls(in_features, k, **(options if p == 2 else options | {"p": p}))

    @classmethod
    def verified_on(
        cls: type[_P],
        points: Any,
        eps: float,
        *,
        out_features: int | None = None,
        attempts: int = 20,
        seed: int | None = None,
        **options: Any,
    ) -> _P:
        """Draws layers until one preserves every distance among `points`, and returns that one.

        Examples:
            >>> import fjlt_torch as ft
            >>> points = torch.eye(1000)[:50]
            >>> found = ft.distortion(ft.FJLT.verified_on(points, 0.2, seed=0), points)
            >>> max(found.max, -found.min) <= 0.2
            True

        A draw need only succeed half of the time, so the default width is less than that of
        `for_points`. Each attempt measures every pair. The idea is the remark after Ailon and Chazelle's
        Lemma 1.

        Args:
            points: A matrix with one point in each row.
            eps: Every distance must stay within a factor `1 ± eps`.
            out_features: The width of the result, if you want to choose it.
            attempts: How many layers to try before raising `RuntimeError`.
            seed: Fixes the sequence of layers.
            **options: Other arguments for the constructor.
        """
        cls._check_sizable()
        points = arrays.matrix("points", points, least_rows=2)
        eps = _checks.real("eps", eps, 0, 1)
        draws = Draws(resolve_seed(seed))
        options = {"device": points.device, **options}
        best = math.inf
        for _ in range(_checks.integer("attempts", attempts)):
            options["seed"] = draws.seed()
            if out_features is None:
                layer = cls.for_points(points.shape[1], len(points), eps, delta=0.5, **options)
            else:
                layer = cls(points.shape[1], out_features, **options)
            found = distortion(layer, points, max_pairs=None)
            best = min(best, max(found.max, -found.min))
            if best <= eps:
                return layer
        raise RuntimeError(
            f"none of {attempts} draws kept the points within eps={eps} (the best reached "
            f"{best:.3g}); raise out_features or eps"
        )

    def _apply(self: _P, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _P:
        dtype = fn(self._seed.new_empty(0, dtype=self._dtype)).dtype
        self._dtype = dtype if dtype in _checks.FLOATS else self._dtype
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        names = ("in_features", "out_features", "p", *self._shown, "seed")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
