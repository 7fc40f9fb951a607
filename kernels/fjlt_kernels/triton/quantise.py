"""Residuals to 8-bit codes; `_layouts` explains the layout and the steps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.launch import absent, launch
from fjlt_kernels.triton.numbers import nearest_whole, when

_BLOCK = tl.constexpr(_layouts.BLOCK)
_ZERO = tl.constexpr(_layouts.ZERO)
_LEAST_STEP = tl.constexpr(_layouts.LEAST_STEP)
_SPAN = tl.constexpr(_layouts.SPAN)
_ROW_NORM = tl.constexpr(_layouts.ROW_NORM)
_ROW_PEAK = tl.constexpr(_layouts.ROW_PEAK)
_CHUNK = tl.constexpr(64)


@triton.jit
def _residuals(
    points: tl.tensor,
    present: tl.tensor,
    centre: tl.tensor,
    has_centre: tl.tensor,
    at: tl.tensor,
    width: tl.tensor,
) -> tl.tensor:
    """Some coordinates of the residuals, and of the centre."""
    around = tl.load(centre + at, when(has_centre, present & (at < width)), 0)
    return tl.where(present, tl.load(points + at, present & (at < width), 0) - around, 0), around


@triton.jit(do_not_specialize=["count", "is_centred"])
def quantise_kernel(
    rows: tl.tensor,
    slots: tl.tensor,
    centres: tl.tensor,
    owners: tl.tensor,
    codes: tl.tensor,
    stats: tl.tensor,
    centre_dots: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    inflation: tl.tensor,
    is_centred: tl.tensor,
) -> None:
    """One program rounds a block of `rows`, (count, width): code = round((row - centre) / step) + ZERO.

    `slots` is (blocks * 16,), `centres` (lists, width) and `owners` (blocks * 16,). `Codes` has the results.
    """
    block = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, _BLOCK)
    row = block * _BLOCK + lane
    present = (row < count) & (tl.load(slots + row) >= 0)
    points = rows + row[:, None] * width
    has_centre = is_centred != 0
    centres += tl.load(owners + row, when(has_centre, row >= 0), 0).to(tl.int64)[:, None] * width
    chunk = tl.arange(0, _CHUNK)[None, :]

    squares = tl.zeros((_BLOCK,), tl.float32)
    groups = tl.zeros_like(squares)
    peaks = tl.zeros((_BLOCK, _CHUNK), tl.float32)
    for span in range(0, width, _SPAN):
        part = tl.zeros_like(peaks)
        for first in range(span, tl.minimum(span + _SPAN, width), _CHUNK):
            v = _residuals(points, present[:, None], centres, has_centre, first + chunk, width)[0]
            part += v * v
            peaks = tl.maximum(peaks, tl.abs(v))
        low = tl.sum(tl.where(chunk & 2 == 0, part, 0), 1)
        high = tl.sum(tl.where(chunk & 2 == 0, 0, part), 1)
        squares += low + high
        groups = tl.maximum(groups, tl.maximum(low, high))
    steps = tl.maximum(tl.sqrt(groups) / _ROW_NORM, tl.max(peaks, 1) / _ROW_PEAK)
    steps = tl.maximum(steps, _LEAST_STEP)

    errors = tl.zeros_like(peaks)
    dots = tl.zeros_like(peaks)
    centre_squares = tl.zeros_like(peaks)
    for first in range(0, width, _CHUNK):
        at = first + chunk
        v, around = _residuals(points, present[:, None], centres, has_centre, at, width)
        whole = nearest_whole(v / steps[:, None])
        error = v - whole * steps[:, None]
        errors += error * error
        dots += whole * around
        centre_squares += around * around
        place = block * _BLOCK * width + at // 4 * (4 * _BLOCK) + lane[:, None] * 4 + at % 4
        tl.store(codes + place, (whole + _ZERO).to(tl.uint8), at < width)
    norms = tl.sqrt(squares)
    reach = norms + tl.sqrt(tl.sum(centre_squares, 1))
    own = stats + block * (3 * _BLOCK) + lane
    tl.store(own, tl.where(present, norms, float("inf")))
    tl.store(own + _BLOCK, steps)
    tl.store(own + 2 * _BLOCK, tl.sqrt(tl.sum(errors, 1)) + inflation * reach)
    tl.store(centre_dots + row, steps * tl.sum(dots, 1))


def quantise(
    rows: Tensor,
    slots: Tensor,
    *,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
    inflation: float = 0.0,
) -> _layouts.Codes:
    blocks = len(slots) // _layouts.BLOCK
    count, width = rows.shape
    out = _layouts.Codes(
        codes=rows.new_empty((blocks, width // 4, _layouts.BLOCK, 4), dtype=torch.uint8),
        stats=rows.new_empty((blocks, 3, _layouts.BLOCK)),
        centre_dots=rows.new_empty(len(slots)),
    )
    launch(
        quantise_kernel,
        blocks,
        rows,
        slots,
        absent(rows.device, torch.float32) if centres is None else centres,
        absent(rows.device, torch.int32) if owners is None else owners,
        **out._asdict(),
        count=count,
        width=width,
        inflation=float(inflation),
        is_centred=int(owners is not None),
    )
    return out
