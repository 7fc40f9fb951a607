"""The projections of the form P·H·D."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import mixed, padded_width
from fjlt_torch import _checks, _ops
from fjlt_torch._projections.base import Projection
from fjlt_torch._projections.frozen import Drawn
from fjlt_torch._projections.parts import in_blocks
from fjlt_torch._projections.sizing import gaussian_dim
from fjlt_torch._random import Draws

# Entries in a row of P. The RMS distortion is about sqrt(1 + 3 / entries) times a dense Gaussian's,
# and an l1 norm comes out low by at most about 1 / (4 * entries).
_DEFAULT_ENTRIES = {2: 32, 1: 64}
# Input that comes in parts is copied in blocks of between so many columns.
_LEAST_BLOCK, _MOST_BLOCK = 2**12, 2**20


class _Structured(Projection):
    """`_signs` holds D as bits. Row i of P holds `_values[i]` at `_columns[i]`.

    A map that is wider than the kernels take is applied a block at a time. Its `_signs` is one key, from
    which each block's bits are made when they are needed, because all of them could take a gigabyte.
    """

    @property
    def _is_very_wide(self) -> bool:
        return self.in_features > _ops.WIDEST

    def _allocate_rows(self, entries: int, seed: int | None, device: _checks.Device) -> None:
        shape, wide = (self.out_features, entries), self._is_very_wide
        bits = (2 * -(-self.in_features // 16),), torch.uint8
        layout = {
            "_signs": ((1,), torch.int64) if wide else bits,
            "_columns": (shape, torch.int64 if wide else torch.int32),
            "_values": (shape, torch.float32),
        }
        self._allocate(layout, seed, device)

    def _draw_signs(self, draws: Draws) -> Tensor:
        count = self._layout["_signs"][0][0]
        return draws.integers(2**63, count) if self._is_very_wide else draws.bytes(count)

    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        if not self._is_very_wide:
            return _ops.project(
                x, drawn["_signs"], drawn["_columns"], drawn["_values"], self.in_features, adjoint
            )
        if not adjoint:
            out = self._map_parts([x.reshape(-1, self.in_features)], drawn)
            return out.to(x.dtype).view(*x.shape[:-1], self.out_features)
        out = x.new_empty((*x.shape[:-1], self.in_features))
        for number, block_map in enumerate(self._maps_of_blocks(drawn, _MOST_BLOCK)):
            place = out[..., number * _MOST_BLOCK : (number + 1) * _MOST_BLOCK]
            place.copy_(_ops.project(x, *block_map, _MOST_BLOCK, True)[..., : place.shape[-1]])
        return out

    def _maps_of_blocks(self, drawn: Drawn, size: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """H is the Kronecker product of a transform across blocks and one inside them. So each block
        has its own P·H·D, in which an entry's sign is the parity of (the entry's block & this block)."""
        count = -(-self.in_features // size)
        inside = (drawn["_columns"] & (size - 1)).int()
        across = (drawn["_columns"] >> (size.bit_length() - 1)).short()
        for number in range(count):
            bits = across & number
            for shift in (8, 4, 2, 1):
                bits = bits ^ (bits >> shift)
            if self._is_very_wide:
                words = torch.arange(
                    number * size // 64, (number + 1) * size // 64, device=bits.device
                )
                signs = mixed(words, drawn["_signs"]).view(torch.uint8)
            else:
                signs = drawn["_signs"][number * size // 8 : (number + 1) * size // 8]
                signs = pad(signs, (0, size // 8 - signs.shape[0]))
            yield signs, inside, drawn["_values"] * (1 - 2 * (bits & 1))

    def _map_parts(self, matrices: list[Tensor], drawn: Drawn) -> Tensor:
        padded = padded_width(self.in_features)
        size = min(max(_LEAST_BLOCK, padded // 32), _MOST_BLOCK)
        if size >= padded:
            return super()._map_parts(matrices, drawn)
        total = None
        for block, block_map in zip(
            in_blocks(matrices, size), self._maps_of_blocks(drawn, size), strict=True
        ):
            share = _ops.project(block, *block_map, size, False)
            total = share if total is None else total + share
        assert total is not None
        return total


class FJLT(_Structured):
    """Ailon and Chazelle's Fast Johnson-Lindenstrauss Transform, Φ = P·H·D.

    Examples:
        >>> layer = FJLT(1000, 256, seed=0)
        >>> layer(torch.ones(8, 1000)).shape
        torch.Size([8, 256])

    D flips signs at random, H is the Hadamard transform at the next power of two, and P is a sparse
    random matrix. The layer behaves like a frozen `nn.Linear` without bias, but takes only O(d log d)
    time per row.

    Args:
        in_features: The width of the input, up to 2**33.
        out_features: The width of the result. `for_points` chooses it from a guarantee.
        p: The norm in which the result is measured, 2 or 1.
        density: The fraction of P that is not zero, which the paper calls q. The default gives 32
            entries per row for `p=2`, and 64 for `p=1`.
        entries: The distribution of those entries: `"gaussian"`, or `"sign"` for Matoušek's ±1.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`. The output always has the dtype of the input.
    """

    _widest = 2**33
    _shown = ("density", "entries")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        p: int = 2,
        density: float | None = None,
        entries: str = "gaussian",
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, p, dtype)
        _checks.choice("entries", entries, ("gaussian", "sign"))
        padded = padded_width(self.in_features)
        count = _entries(density, padded, _DEFAULT_ENTRIES[self.p])
        self.entries = entries
        self.density = count / padded
        self._allocate_rows(count, seed, device)

    def _draw(self, draws: Draws) -> Drawn:
        # Where the paper tosses a coin for each entry, a row takes one column from each of `count`
        # equal stretches. Rows of equal length suit the kernels, and vary less in norm.
        k, count = self._layout["_values"][0]
        padded = padded_width(self.in_features)
        edges = torch.arange(count + 1, device="cpu") * padded // count
        signs = self._draw_signs(draws)
        columns = edges[:-1] + draws.integers(2**62, k, count) % edges.diff()
        values = draws.normal(k, count) if self.entries == "gaussian" else draws.signs(k, count)
        weights = torch.from_numpy((edges.diff().numpy() / padded) ** 0.5)
        return {"_signs": signs, "_columns": columns, "_values": values * weights * self._scale()}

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
        # The paper's rule, q·d = eps^(p-2)·log^p n, with a constant of 1.
        padded = padded_width(in_features)
        rule = max(_DEFAULT_ENTRIES[p], math.ceil(eps ** (p - 2) * math.log(n_points) ** p))
        if p == 1:
            rule = max([rule, *(math.ceil(0.6 * m / eps) for m, _ in _flat_cases(chance))])
        count = _entries(options.get("density"), padded, rule)
        options["density"] = count / padded
        # Sampling H·D·x adds 3 / count to the variance of an output's square. Twice that covers
        # the heavier tail, and for p=1 eps gives up twice the bias.
        sparsity = (1 - count / padded) / count
        if p == 1 and options.get("entries") == "sign":
            sparsity = 1 / count  # A sum of few signs is not Gaussian even when P is dense.
        bias = sparsity / 2 if p == 1 else 0
        if bias > eps / 2:
            raise ValueError(f"rows of {count} entries bias l1 norms by too much for eps={eps}")
        sizes = [gaussian_dim(eps - bias, chance, p) * (1 + 6 * sparsity)]
        for m, likelihood in _flat_cases(chance) if p == 1 else ():
            # Only one entry in m then meets anything, so their number varies, and signs are fewer.
            bias = sparsity * m * (1 / 6 + (options.get("entries") == "sign") / 4)
            if bias > 0.9 * eps:
                raise ValueError(f"rows of {count} entries bias l1 norms by too much for eps={eps}")
            sizes.append(gaussian_dim(eps - bias, chance / 2 / likelihood, 1) * (1 + m * sparsity))
        return math.ceil(max(sizes))


def _flat_cases(chance: float) -> list[tuple[int, float]]:
    """The hardest inputs known are constant on m coordinates that form a subspace of GF(2)^n. With a
    likelihood of 2m / 2^m, H·D leaves all their energy on one output in m.
    These are the cases that matter at this chance of failure."""
    cases = [(m, 2 * m / 2**m) for m in (4, 8, 16, 32, 64)]
    return [(m, likelihood) for m, likelihood in cases if likelihood > chance / 2]


def _entries(density: float | None, padded: int, default: int) -> int:
    if density is None:
        return min(default, padded)
    return max(1, round(_checks.real("density", density, 0, 1, "(]") * padded))


class SRHT(_Structured):
    """The subsampled randomised Hadamard transform: rows of H·D, sampled without replacement.

    Examples:
        >>> SRHT(1000, 256, seed=0)(torch.ones(1000)).shape
        torch.Size([256])

    It is the cheapest projection. However, it needs more outputs than `FJLT` to give the same guarantee
    for points whose length lies in a few coordinates.

    Args:
        in_features: The width of the input, up to 2**30.
        out_features: The width of the result, up to `in_features` rounded up to a power of two.
        p: The norm in which the result is measured. It must be 2.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`. The output always has the dtype of the input.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        p: int = 2,
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, p, dtype)
        if p != 2:
            raise ValueError(
                "SRHT needs p=2: it inflates a one-hot vector's l1 norm by 25%; use FJLT"
            )
        padded = padded_width(self.in_features)
        if self.out_features > padded:
            raise ValueError(
                f"out_features is {out_features}, but H has only {padded} rows to sample"
            )
        self._allocate_rows(1, seed, device)

    def _draw(self, draws: Draws) -> Drawn:
        return {
            "_signs": self._draw_signs(draws),
            "_columns": draws.sample(padded_width(self.in_features), self.out_features)[:, None],
            "_values": torch.tensor(self._scale(), device="cpu"),
        }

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
        sizes = [gaussian_dim(eps, chance / 2)]
        for m, likelihood in _flat_cases(chance):
            # The sample's variance is then (m - 1) / 2 times a Gaussian's.
            sizes.append(math.ceil(gaussian_dim(eps, chance / 2 / likelihood) * (m - 1) / 2))
        return max(sizes)
