"""Puts the entries of P in an order in which neighbouring threads seldom gather from one bank at once.

Shared memory serves one address of each bank at a time. In the order in which P was drawn, a gather would
take about three turns. The order inside a row of P does not change the map.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.triton.launch import cdiv, launch
from fjlt_kernels.triton.numbers import count_bits

BANK_BYTES = 128  # of all the banks together
_LAST = tl.constexpr(2**20)  # above any count of entries


class Tiling(NamedTuple):
    """P is cut into tiles of `outputs` by `entries`, and padded with zeros to fill them."""

    outputs: int
    entries: int
    banks: int  # A load of several rows at once takes several real banks, which count as one here.


@triton.jit
def _match(
    wanted: tl.tensor, loads: tl.tensor, room: tl.tensor, bank_count: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """A bank for each lane, from the bits of its `wanted`, and where possible at most `room` lanes a bank.

    The lane with the fewest free banks chooses first, and takes the one with the most entries left.
    """
    BANKS: tl.constexpr = wanted.shape[0]
    lane = tl.arange(0, BANKS)
    chosen = tl.full((BANKS,), -1, tl.int32)
    uses = tl.zeros((BANKS,), tl.int32)
    for _ in range(bank_count):
        choices = count_bits(wanted & tl.sum(tl.where(uses < room, 1 << lane, 0)))
        chooser = tl.min(tl.where(chosen < 0, choices, _LAST) * BANKS + lane) % BANKS
        is_wanted = (tl.sum(tl.where(lane == chooser, wanted, 0)) >> lane) & 1 != 0
        worth = loads - uses - tl.maximum(uses - room + 1, 0) * (2 * BANKS * BANKS)
        bank = tl.max(tl.where(is_wanted, worth, -_LAST) * BANKS + lane) & (BANKS - 1)
        chosen = tl.where(lane == chooser, bank, chosen)
        uses += (lane == bank).to(tl.int32)
    return chosen, uses


@triton.jit(
    do_not_specialize=[
        "outputs",
        "entries",
        "tile_outputs",
        "entry_tiles",
        "last_column",
        "bank_count",
    ]
)
def bank_order_kernel(
    columns: tl.tensor,
    values: tl.tensor,
    ordered_columns: tl.tensor,
    ordered_values: tl.tensor,
    outputs: tl.tensor,
    entries: tl.tensor,
    tile_outputs: tl.tensor,
    entry_tiles: tl.tensor,
    last_column: tl.tensor,
    bank_count: tl.tensor,
    ENTRIES: tl.constexpr,
    BANKS: tl.constexpr,
) -> None:
    """Orders one tile's entries for as many outputs as there are banks. Each output is one lane.

    `bank_count` is BANKS. A loop to a constant would be unrolled, and would spill registers.
    """
    VECTOR: tl.constexpr = 4 if ENTRIES > 4 else ENTRIES
    lane = tl.arange(0, BANKS)
    output = tl.program_id(0) // entry_tiles * BANKS + lane
    tile = tl.program_id(0) % entry_tiles
    entry = tl.arange(0, ENTRIES)[None, :]
    starts = output * entries + tile * ENTRIES
    real = tl.where(output < outputs, entries - tile * ENTRIES, 0)
    # One load of the whole tile would give every thread a copy of every lane, and spill registers.
    banks = lane[:, None] + entry
    for nth in range(tl.minimum(entries - tile * ENTRIES, ENTRIES)):
        theirs = tl.load(columns + starts + nth, nth < real, other=lane + nth)
        banks = tl.where(entry == nth, theirs[:, None], banks)
    banks &= BANKS - 1
    loads = tl.zeros((BANKS,), tl.int32)
    for bank in range(bank_count):
        loads = tl.where(lane == bank, tl.sum((banks == bank).to(tl.int32)), loads)
    targets = (output // tile_outputs * entry_tiles + tile) * (tile_outputs * ENTRIES)
    targets += output % tile_outputs * VECTOR
    for step in range(ENTRIES):
        wanted = tl.reduce_or(tl.where(banks >= 0, 1 << (banks & 31), 0), 1)
        # A step may take one turn as long as two will do for the fullest bank in the steps after it.
        chosen, uses = _match(
            wanted, loads, 1 + (tl.max(loads) >= 2 * (ENTRIES - step) - 1), bank_count
        )
        loads -= uses
        taken = tl.min(tl.where(banks == chosen[:, None], entry, ENTRIES), 1)
        banks = tl.where(entry == taken[:, None], -1, banks)
        column = tl.where(taken < real, tl.load(columns + starts + taken, taken < real), chosen)
        target = targets + step // VECTOR * (tile_outputs * VECTOR) + step % VECTOR
        tl.store(ordered_columns + target, column & last_column)
        tl.store(ordered_values + target, tl.load(values + starts + taken, taken < real, other=0))


def in_bank_order(
    columns: Tensor, values: Tensor, dtype: torch.dtype, padded: int, tiling: Tiling
) -> tuple[Tensor, Tensor]:
    """The columns modulo `padded`, and the values as `dtype`. The shape of each is
    (tiles of outputs, tiles of entries, a tile's entries / 4, a tile's outputs, 4)."""
    outputs, entries = columns.shape
    tiles, vector = (
        (cdiv(outputs, tiling.outputs), cdiv(entries, tiling.entries)),
        min(4, tiling.entries),
    )
    shape = (*tiles, tiling.entries // vector, tiling.outputs, vector)
    ordered = columns.new_empty(shape), values.new_empty(shape, dtype=dtype)
    launch(
        bank_order_kernel,
        tiles[0] * tiles[1] * tiling.outputs // tiling.banks,
        columns.contiguous(),
        values.to(dtype).contiguous(),
        *ordered,
        outputs,
        entries,
        tiling.outputs,
        tiles[1],
        padded - 1,
        tiling.banks,
        tiling.entries,
        tiling.banks,
        num_warps=1,
        num_stages=1,
    )
    return ordered
