"""Fitting a table to the rows: choosing its coordinates, and dividing the rows into lists."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, inf

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Centres, Preconditioner, to_device
from fjlt_torch._buffers import allocate
from fjlt_torch._index import costs
from fjlt_torch._index.ivf import preconditioner
from fjlt_torch._index.ivf.kmeans import FEWEST_IN_LIST, as_centres, list_sums, lloyd
from fjlt_torch._index.ivf.lists import Layout, lay_out, look_up
from fjlt_torch._index.ivf.pca import fit_pca
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import Progress
from fjlt_torch._random import Draws

MOST_HELD_OUT = 4096
_ROWS_PER_LIST = 96  # at least, on average
_CENTRING_SAMPLE = 255
_WHITENING_SAMPLE = 8192
_OVERSHOOT = 0.7  # of a row's distance from its centre


class Effort(NamedTuple):
    """What is spent on fitting a table to its rows."""

    lists_per_root: float  # the lists, over the root of the rows
    rounds: int  # of k-means
    sample_per_list: int
    is_full: bool  # whether PCA is tried, and rows near a border are listed twice


FULL = Effort(lists_per_root=2.0, rounds=8, sample_per_list=96, is_full=True)
QUICK = Effort(lists_per_root=1.2, rounds=3, sample_per_list=32, is_full=False)


def list_count(rows: int, lists_per_root: float) -> int:
    return max(1, min(round(lists_per_root * math.sqrt(rows)), rows // _ROWS_PER_LIST))


class Split(NamedTuple):
    lists: int
    training: Tensor
    held_out: Tensor

    @classmethod
    def draw(
        cls, slots: Tensor, lists_per_root: float, sample_per_list: int, draws: Draws
    ) -> Split:
        count = len(slots)
        lists = list_count(count, lists_per_root)
        held = min(count // 4, MOST_HELD_OUT)
        chosen = slots[to_device(draws.sample(count, held + sample_per_list * lists), slots.device)]
        return cls(lists=lists, training=chosen[held:], held_out=chosen[:held].clone())


class Clustering(NamedTuple):
    centres: Centres
    layout: Layout  # of the lists, and then of their copies
    slots: Tensor  # at each position
    homes: Tensor  # of each copy
    held_out: Tensor


def slots_by_id(store: Store, seed: int) -> tuple[Tensor, Draws]:
    """The live slots, and a build's random numbers. Equal rows share a list, and must be met by id."""
    slots = store.live_slots()
    return slots[store.ids[slots].argsort()], Draws(seed, len(slots))


def outwards(distances: Tensor, *columns: Tensor) -> list[Tensor]:
    """The columns in order of the rows' distances from their centres. Equal rows keep their order."""
    order = distances.argsort(stable=True)
    return [column[order] for column in columns]


def share_to_copy(rows: int, dim: int, for_rows: Preconditioner, lists: int) -> float:
    """As many as the memory allows. Beside its codes and signs a row has 44 bytes, and a copy 24."""
    width = for_rows.width + (for_rows.width // 8 + 8) * (for_rows.width in costs.SIGN_WIDTHS)
    # A list has its centre, and half a block of padding after its rows and after its copies.
    each_list = 5 * for_rows.width + BLOCK * (width + 24)
    # Principal axes are kept again in 8 bits, and a whitening has its inverse for the queries.
    bases = 0 if for_rows.basis is None else for_rows.basis.nbytes * (1.25 if for_rows.tail else 2)
    spare = (
        costs.MOST_TABLE_MEMORY * 4 * dim * rows - rows * (width + 44) - lists * each_list - bases
    )
    share = min(costs.MOST_COPIES, spare / rows / (width + 24))
    return (
        share if share >= costs.FEWEST_COPIES and lists >= costs.FEWEST_LISTS_WITH_COPIES else 0.0
    )


def second_lists(
    rows: Tensor, centres: Centres, homes: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """Another list for each row, and how badly it fits there.

    The queries that miss a row lie beyond it, as seen from its home's centre. So its second list is
    the one nearest to a point further out along that line.
    """
    beyond = centres.points.index_select(0, homes).lerp_(rows, 1 + _OVERSHOOT)
    lists, gaps = kernels.assign(beyond, centres, homes)
    return lists, (gaps / squares).nan_to_num(inf, inf)


def fit_coordinates(
    store: Store, slots: Tensor, settings: Settings, effort: Effort, draws: Draws
) -> tuple[Coordinates, Preconditioner, float]:
    """The coordinates that would be fastest, or that were asked for; the rotation; and the tails' noise."""
    metric = store.metric

    def sample(count: int) -> Tensor:
        return store.vectors[slots[to_device(draws.sample(len(slots), count), store.device)]]

    rotation = preconditioner.fit_rotation(
        sample(_CENTRING_SAMPLE), store.extent.peak, metric, settings.seed
    )
    for_rows, cosine, noise = rotation, 1.0, 0.0
    has_float64 = kernels.widest(store.device) == torch.float64
    if metric.is_inner_product:
        if has_float64 and rotation.width <= preconditioner.MOST_WHITENED:
            return (
                preconditioner.whitened(rotation, sample(_WHITENING_SAMPLE), metric, draws),
                rotation,
                0.0,
            )
    elif settings.sketch_dim is not None:
        width = min(rotation.width, BLOCK * math.ceil(settings.sketch_dim / BLOCK))
        for_rows = rotation._replace(width=width)
    elif has_float64 and effort.is_full:
        plain = preconditioner.unrotated(rotation)
        if pca := fit_pca(
            lambda chosen: embedded(store, chosen, plain), slots, rotation.width, draws
        ):
            basis, cosine, noise = pca
            for_rows = rotation._replace(
                signs=None, basis=basis, width=len(basis) * BLOCK, tail=1.0, precise=True
            )
    return Coordinates.of(for_rows, metric, cosine), rotation, noise


def embedded(store: Store, slots: Tensor, map: Preconditioner) -> Tensor:
    batches = list(kernels.batches(len(slots), 4 * len(map.origin)))
    if len(batches) == 1:
        return kernels.precondition(store.vectors.index_select(0, slots), map)
    out = allocate((len(slots), map.width), torch.float32, store.device)
    for batch in batches:
        out[batch] = kernels.precondition(store.vectors.index_select(0, slots[batch]), map)
    return out


def cluster(
    store: Store,
    slots: Tensor,
    for_rows: Preconditioner,
    rotation: Preconditioner,
    effort: Effort,
    draws: Draws,
    progress: Progress,
) -> Clustering:
    """Divides the rows by k-means. `progress` is left with the work of encoding them."""
    quick = for_rows._replace(precise=False)
    # Whitening would let noise decide the lists, so those are found among the rows as they are.
    map = rotation if store.metric.is_inner_product else quick
    split = Split.draw(slots, effort.lists_per_root, effort.sample_per_list, draws)
    share = share_to_copy(len(slots), store.dim, for_rows, split.lists) if effort.is_full else 0.0
    progress.total = effort.rounds * len(split.training) + int((2 + share) * len(slots))

    training = embedded(store, split.training, map)
    # A random start gives dense regions more lists.
    centres = lloyd(
        training, training[: split.lists], effort.rounds, draws, progress, FEWEST_IN_LIST
    )
    labels = kernels.assign(training, centres)[0] if map is not quick else None
    del training
    lists, seconds = torch.empty_like(slots), torch.empty_like(slots)
    squares, misfits = (torch.empty_like(slots, dtype=torch.float32) for _ in range(2))
    for batch in kernels.batches(len(slots), 4 * rotation.width):
        rows = embedded(store, slots[batch], map)
        lists[batch], squares[batch] = kernels.assign(rows, centres)
        if share:
            seconds[batch], misfits[batch] = second_lists(
                rows, centres, lists[batch], squares[batch]
            )
        progress.update(len(rows))
    if labels is not None:
        sums, sizes = list_sums(embedded(store, split.training, quick), labels, split.lists)
        centres = as_centres(sums / sizes.clamp(min=1)[:, None])

    slots, lists, seconds, misfits = outwards(squares, slots, lists, seconds, misfits)
    copied = misfits.argsort(stable=True)[: int(share * len(slots))].sort().values
    layout = lay_out(torch.cat([lists, seconds[copied] + split.lists]), 2 * split.lists, BLOCK)
    copies = layout.members[int(layout.offsets[split.lists]) * BLOCK :].clamp(min=0)
    placed = look_up(torch.cat([slots, slots[copied]]), layout.members)
    return Clustering(
        centres, layout, placed, torch.cat([lists, lists[copied]])[copies], split.held_out
    )
