"""The sparse Johnson-Lindenstrauss map of a CSR matrix.

Threads share out the entries, so no long row stalls the rest. They add in fixed point, because atomic
additions of integers give the same sum in any order, and those of floats do not.
"""

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.reference.scatter import mixed, rows_of_entries
from fjlt_kernels.triton.launch import cdiv, launch

_ENTRIES = 256  # of a program
_ONE = 2.0**61  # the sum of a row's absolute values, in fixed point
_LEAST_SUM = 2.0**-960  # keeps the scale of a zero row finite


@triton.jit(do_not_specialize=["count", "blocks", "outputs"])
def scatter_kernel(
    sums: tl.tensor,
    terms: tl.tensor,
    rows: tl.tensor,
    hashes: tl.tensor,
    keys: tl.tensor,
    count: tl.tensor,
    blocks: tl.tensor,
    outputs: tl.tensor,
    ENTRIES: tl.constexpr,
) -> None:
    """`sums` is (rows, outputs), and `keys` is (1 + blocks,). The rest are (count,). All are int64."""
    entry = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)
    inside = entry < count
    term = tl.load(terms + entry, inside, other=0)
    own = sums + tl.load(rows + entry, inside, other=0) * outputs
    hashed = tl.load(hashes + entry, inside, other=0)
    low = tl.cast(0, tl.int64)
    for block in range(1, blocks + 1):
        high = tl.cast(block, tl.int64) * outputs // blocks
        bits = hashed * (tl.load(keys + block) | 1)
        place = low + (((bits >> 31) & (2**32 - 1)) * (high - low) >> 32)
        tl.atomic_add(own + place, tl.where(bits < 0, -term, term), inside, sem="relaxed")
        low = high


def scatter(values: Tensor, offsets: Tensor, columns: Tensor, keys: Tensor, outputs: int) -> Tensor:
    count, blocks, rows = len(values), len(keys) - 1, rows_of_entries(offsets, len(values))
    if columns.shape != values.shape or not 0 < blocks <= outputs or (count and len(offsets) < 2):
        raise ValueError("the shapes of values, offsets, columns and keys do not agree")
    sums, wide = offsets.new_zeros((len(offsets) - 1, outputs)), values.double()
    totals = wide.new_zeros(len(sums)).index_put_((rows,), wide.abs(), accumulate=True)
    scales = _ONE / totals.clamp(min=_LEAST_SUM)  # A row that is not finite comes out as NaN.
    terms, hashes = (wide * scales[rows]).long(), mixed(columns, keys[0])
    arguments = sums, terms, rows, hashes, keys.contiguous(), count, blocks, outputs, _ENTRIES
    launch(scatter_kernel, cdiv(count, _ENTRIES), *arguments)
    return (sums / (scales * blocks**0.5)[:, None]).to(values.dtype)
