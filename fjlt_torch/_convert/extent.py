"""The range of the values in some rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches


class Extent(NamedTuple):
    """What tables need to know of the rows' values, so that a search never has to ask the device."""

    peak: float = 0.0  # the largest size of a coordinate; NaN if one is not a number
    least: float = math.inf  # at most the smallest of the rows' own peaks

    @property
    def has_zero_row(self) -> bool:
        return self.least == 0

    @classmethod
    def of(cls, rows: Tensor) -> Extent:
        if rows.is_meta or not rows.numel():
            return cls()
        if rows.shape[0] == 1 and rows.is_cpu and rows.dtype == torch.float32:
            return cls.of_sizes(np.abs(rows.numpy(force=True)))
        if rows.is_cpu:
            parts = (rows[batch].float() for batch in batches(len(rows), 8 * rows.shape[1]))
            sizes = (part.amax(1).maximum(-part.amin(1)) for part in parts)
            ends = torch.cat([torch.stack(peaks.aminmax()) for peaks in sizes])
        elif rows.is_floating_point():
            ends = torch.linalg.vector_norm(rows, math.inf, 1)
        else:
            ends = rows.amax(1).float().maximum(-rows.amin(1).float())
        least, peak = map(abs, torch.stack(ends.aminmax()).tolist())
        return cls(peak, least)

    @classmethod
    def at_most(cls, rows: Tensor) -> Extent:
        """For rows that are used once. A GPU needs one launch for this, which assumes a zero row."""
        if rows.is_cpu or rows.is_meta or not rows.is_floating_point():
            return cls.of(rows)
        return cls(float(torch.linalg.vector_norm(rows, math.inf)), least=0.0)

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> Extent:
        """That of one row, from its absolute values."""
        peak = sizes.item(sizes.argmax())
        return cls(peak, peak)

    def joined(self, other: Extent) -> Extent:
        return Extent(max(self.peak, other.peak), min(self.least, other.least))
