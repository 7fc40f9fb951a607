"""The signs of 8-bit codes, from which a first pass estimates the keys in a sixth of the bytes.

Let s be the signs of a residual r, and f = |r|² / (s·r). In randomly rotated coordinates, f·(v·s) is an
unbiased estimate of v·r, with a standard deviation of about 0.6·f·|v| (Gao and Long's RaBitQ). For a query q
and a centre c, the estimate of the key is then

    by distance:       |q - c|² + (|r|² + 2f·(c·s)) - 2f·(q·s)
    by inner product:  -2 q·c - 2f·(q·s)

So the sums q·s need one look-up table for each query, whatever the list. On principal axes the last
coordinate is not rotated. It is left out of s, and its product is exact.
"""

from __future__ import annotations

import torch
from torch import Tensor, inf

from fjlt_kernels._layouts import BLOCK, ZERO


def sign_codes(
    codes: Tensor, stats: Tensor, centres: Tensor | None, has_tail: bool
) -> tuple[Tensor, Tensor]:
    """A table's `signs` and `sign_terms`. `centres` is (blocks, 1 or 16, width), or None by inner product.

    Byte b of a row has the signs of coordinates 8b to 8b + 7, lowest first, and set for positive. Its first
    term is the one in brackets. Its second holds f and its last coordinate, as two bfloat16.
    """
    blocks, groups = codes.shape[:2]
    norms, steps, _ = stats.unbind(1)
    words = (codes >= ZERO).view(torch.int32)[..., 0]
    # The product gathers the lowest bits of a word's bytes in its top byte.
    halves = (words * 0x01020408 >> 24).view(blocks, groups // 2, 2, BLOCK)
    signs = (halves[:, :, 0] | halves[:, :, 1] << 4).to(torch.uint8)

    levels = codes.view(torch.int32)[..., 0].mT.contiguous().view(torch.uint8).float().sub_(ZERO)
    lasts = (levels[..., -1] * steps * has_tail).bfloat16()
    directions = levels.add(0.5).sign_()
    if has_tail:
        levels[..., -1] = directions[..., -1] = 0
    squares = torch.linalg.vector_norm(levels, dim=2).square()
    factors = (squares / levels.abs_().sum(2).clamp(min=1) * steps).bfloat16()
    constants = torch.zeros_like(norms).where(norms < inf, inf)
    if centres is not None:
        products = factors * directions.mul_(centres).sum(2) + lasts * centres[..., -1]
        constants = norms.square() + 2 * products
    pairs = torch.stack([lasts, factors], 2).view(torch.float32)[..., 0]
    return signs, torch.stack([constants, pairs], 1)
