"""Changing some rows' attributes, at a cost that follows their number, while older versions are being read.

Two matrices of codes take turns. Once nothing refers to the one that the last edit replaced, it is brought up
to date and used again. A tensor made from a NumPy view keeps that view alive for as long as any tensor shares
its memory, which is how that is known.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class _Matrix(NamedTuple):
    array: np.ndarray
    in_use: weakref.ref[np.ndarray]
    rows: int  # that it had when it was handed out


class Turns:
    """The matrix that the last edit made, the one before it, and the slots in which they differ."""

    def __init__(self, current: _Matrix, spare: _Matrix | None, changed: np.ndarray) -> None:
        self.current, self.spare, self.changed = current, spare, changed


def writable_copy(
    codes: Tensor, used: int, turns: Turns | None, slots: Tensor
) -> tuple[Tensor, Turns | None]:
    """A copy of the first `used` rows, in a matrix of the same shape, of which these slots will change."""
    if not codes.is_cpu:
        return codes.clone(), None
    source = codes.numpy()
    if turns is not None and (
        turns.current.array.shape != source.shape
        or turns.current.array.ctypes.data != codes.data_ptr()
    ):
        turns = None
    if turns is not None and turns.spare is not None and turns.spare.in_use() is None:
        (array, _, rows), turns.spare = (
            turns.spare,
            None,
        )  # An edit that fails must not leave it for the next.
        array[turns.changed], array[rows:used] = source[turns.changed], source[rows:used]
    else:
        array = source.copy()
    view = array.view()
    made = _Matrix(array, weakref.ref(view), used)
    return torch.from_numpy(view), Turns(
        made, turns.current if turns else None, slots.numpy().copy()
    )
