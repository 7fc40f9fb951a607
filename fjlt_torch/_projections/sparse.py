"""Kane and Nelson's sparse Johnson-Lindenstrauss transform, in its block form."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_torch import _checks, _ops
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._projections.base import Projection, check_sparse
from fjlt_torch._projections.frozen import Drawn, Layout
from fjlt_torch._projections.parts import common_dtype
from fjlt_torch._projections.sizing import discrete_dim
from fjlt_torch._random import Draws

_USUAL_NONZEROS = 8
_MOST_NONZEROS = 2**16
# With log(1 / chance) / (this * slack) blocks, collisions need no more outputs than dense signs do.
_BLOCKS_DIVISOR = 1.5


class SparseProjection(Projection):
    """A random projection for sparse input, whose time is proportional to the non-zero entries.

    Examples:
        >>> layer = SparseProjection(2**40, 256, seed=0)
        >>> words = torch.sparse_coo_tensor([[0, 0, 1], [7, 2**39, 7]], [1.0, 2.0, 3.0], (2, 2**40),
        ...                                 check_invariants=True)
        >>> layer(words).shape
        torch.Size([2, 256])

    This is Kane and Nelson's sparse Johnson-Lindenstrauss transform. The outputs are divided into `nonzeros`
    blocks, and each input coordinate is added to one output in each block, with a random sign. The positions
    and signs come from a hash of the seed, so the layer stores no table. It takes dense input too, but `FJLT`
    is much faster for that.

    Args:
        in_features: Any width up to 2**40.
        out_features: The width of the result. `for_points` chooses it from a guarantee.
        nonzeros: How many outputs each input goes to, or all of them if there are fewer. More make a large
            error rarer on rows with few entries, and take more time.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`.
    """

    _widest = 2**40
    _shown = ("nonzeros",)

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        nonzeros: int = _USUAL_NONZEROS,
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, 2, dtype)
        nonzeros = _checks.integer("nonzeros", nonzeros, most=_MOST_NONZEROS)
        self.nonzeros = min(nonzeros, self.out_features)
        layout: Layout = {
            "_hashes": ((self.nonzeros + 1,), torch.int64),
            "_sizes": ((2,), torch.int64),
        }
        self._allocate(layout, seed, device)

    def _draw(self, draws: Draws) -> Drawn:
        return {
            "_hashes": draws.integers(2**63, self.nonzeros + 1),
            "_sizes": torch.tensor([self.in_features, self.out_features], device="cpu"),
        }

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """No buffer has the shape of the map, so a checkpoint names its sizes."""
        sizes = state.get(prefix + "_sizes")
        is_known = isinstance(sizes, Tensor) and not sizes.is_meta and sizes.dtype == torch.int64
        if is_known and (saved_sizes := sizes.tolist()) != [self.in_features, self.out_features]:  # type: ignore[union-attr]
            rest[-1].append(
                f"size mismatch for {prefix}_sizes: the checkpoint is of a layer of sizes {saved_sizes}, but "
                f"this is {self!r}"
            )
            return
        super()._load_from_state_dict(state, prefix, *rest)

    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        return _ops.scatter(x, drawn["_hashes"], self.in_features, self.out_features, adjoint)

    def _map_parts(self, matrices: list[Tensor], drawn: Drawn) -> Tensor:
        sums, first, shares = torch.promote_types(common_dtype(matrices), torch.float32), 0, []
        for part in matrices:
            if width := part.shape[1]:
                keys = kernels.keys_from(first, drawn["_hashes"])
                shares.append(_ops.scatter(part.to(sums), keys, width, self.out_features, False))
            first += width
        return sum(shares[1:], shares[0])

    @reports_out_of_memory
    def _sparse(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        if adjoint:
            return super()._sparse(x, drawn, adjoint)
        check_sparse(x)
        needs_gradient = x.requires_grad and torch.is_grad_enabled()
        if x.layout is torch.sparse_csr and not needs_gradient:
            offsets, columns = x.crow_indices().long(), x.col_indices().long()
        else:
            x = x.to_sparse_coo().coalesce()
            rows, columns = x.indices().contiguous()
            offsets = torch.searchsorted(rows, torch.arange(len(x) + 1, device=x.device))
        values = x.values().to(torch.promote_types(x.dtype, torch.float32))
        scatter = kernels.scatter_with_gradient if needs_gradient else kernels.scatter
        values, offsets, columns = (part.contiguous() for part in (values, offsets, columns))
        return scatter(values, offsets, columns, drawn["_hashes"], self.out_features).to(x.dtype)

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
        """Half of the chance goes to flat vectors, which behave as under dense signs. The other half goes
        to the hardest vector known, which has two equal entries. Each block in which those collide moves
        its squared length by 1 / nonzeros, up or down."""
        if p != 2:
            raise ValueError("SparseProjection needs p=2: it misjudges l1 norms; use FJLT")
        slack = 1 - (1 - eps) ** 2
        usual = max(_USUAL_NONZEROS, math.ceil(-math.log(chance) / (_BLOCKS_DIVISOR * slack)))
        blocks = _checks.integer("nonzeros", options.setdefault("nonzeros", usual))
        harmful = math.floor(blocks * slack) + 1
        # So many collisions of one sign have a chance of at most C(blocks, harmful) / (2 * width)**harmful.
        ways = (
            math.lgamma(blocks + 1) - math.lgamma(harmful + 1) - math.lgamma(blocks - harmful + 1)
        )
        width = math.ceil(math.exp((ways - math.log(chance / 4)) / harmful) / 2)
        return max(discrete_dim(eps, chance / 2), blocks * width)
