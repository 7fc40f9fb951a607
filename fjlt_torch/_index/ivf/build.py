"""Building the inverted-file table of all the rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, CODE_BLOCK, Centres, Preconditioner, Table
from fjlt_torch._index.inputs import pack_bits, unpack_bits
from fjlt_torch._index.ivf import flat, preconditioner
from fjlt_torch._index.ivf.kmeans import as_centres, list_sums, lloyd
from fjlt_torch._index.ivf.lists import inverted_lists, lay_out, look_up, with_outliers
from fjlt_torch._index.ivf.pca import fit_pca, usual_tail_share
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.ivf.quantiser import encode, flat_table
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.storage.buffers import allocate
from fjlt_torch._index.storage.store import Store
from fjlt_torch._random import Draws

MOST_HELD_OUT = 4096
_MOST_COPIES = 0.6  # of the rows; further copies add as much to a scan as they save
_MOST_MEMORY = 0.39  # beside the vectors, as a share of their size in float32
_FEWEST_LISTS = 32  # for copies to save more than they cost
_OVERSHOOT = 0.7


class Settings(NamedTuple):
    """An index's arguments, as far as its tables depend on them."""

    metric: str
    sketch_dim: int | None
    seed: int


class _Effort(NamedTuple):
    """What is spent on fitting a table to its rows."""

    lists_a_root: float  # over the root of the rows; bits have half as many
    rounds: int  # of k-means
    sample_a_list: int
    tries_pca: bool
    copies: bool  # whether rows near a border are listed twice


_FULL = _Effort(lists_a_root=2.0, rounds=8, sample_a_list=96, tries_pca=True, copies=True)
_QUICK = _Effort(lists_a_root=1.2, rounds=3, sample_a_list=32, tries_pca=False, copies=False)


class IVF(NamedTuple):
    """A table with lists. Bits have no coordinates and no rotation."""

    table: Table
    held_out: Tensor  # slots that the centres were not fitted to, which stand in for unseen queries
    coordinates: Coordinates | None = None
    rotation: Preconditioner | None = None  # at full width, for flat tables of the same index
    tail_noise: float = 0.0  # the usual error of a key, over the query's squared tail
    tail_share: float = 0.0  # an ordinary query's squared tail, over its k-th key


class _Split(NamedTuple):
    lists: int
    training: Tensor
    held_out: Tensor

    @classmethod
    def draw(cls, slots: Tensor, lists_a_root: float, sample_a_list: int, draws: Draws) -> _Split:
        count = len(slots)
        lists = max(1, min(round(lists_a_root * math.sqrt(count)), count // 96))
        held = min(count // 4, MOST_HELD_OUT)
        chosen = slots[draws.sample(count, held + sample_a_list * lists).to(slots.device)]
        return cls(lists=lists, training=chosen[held:], held_out=chosen[:held].clone())


def _share_to_copy(rows: int, dim: int, for_rows: Preconditioner, lists: int) -> float:
    """As many as the memory allows. Beside its codes a row has 44 bytes, and a copy 24."""
    width = for_rows.width
    each_list = 5 * width + BLOCK * (width + 24)  # its centre, and half a block of padding twice
    bases = 0 if for_rows.basis is None else for_rows.basis.nbytes * (1.3 if for_rows.tail else 2)
    spare = _MOST_MEMORY * 4 * dim * rows - rows * (width + 44) - lists * each_list - bases
    share = min(_MOST_COPIES, spare / rows / (width + 24))
    return share if share >= 0.1 and lists >= _FEWEST_LISTS else 0.0


def _second_lists(
    rows: Tensor, centres: Centres, homes: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """Another list for each row, and how badly it fits there.

    The queries that miss a row lie beyond it, as seen from its home's centre. So its second list is
    the one nearest to a point further out along that line.
    """
    beyond = centres.points.index_select(0, homes).lerp_(rows, 1 + _OVERSHOOT)
    lists, gaps = kernels.assign(beyond, centres, homes)
    return lists, (gaps / squares).nan_to_num(inf, inf)


def _outwards(distances: Tensor, *columns: Tensor) -> list[Tensor]:
    """The columns in order of the rows' distances from their centres. Equal rows keep their order."""
    order = distances.argsort(stable=True)
    return [column[order] for column in columns]


def _coordinates(
    store: Store,
    slots: Tensor,
    rotation: Preconditioner,
    settings: Settings,
    effort: _Effort,
    draws: Draws,
) -> tuple[Coordinates, float]:
    """The coordinates that would be fastest, or that were asked for, and their tails' noise."""
    metric = settings.metric
    has_float64 = kernels.widest(store.device) == torch.float64
    if metric == "ip":
        if has_float64 and rotation.width <= preconditioner.MOST_WHITENED:
            sample = store.vectors[slots[draws.sample(len(slots), 8192).to(store.device)]]
            return preconditioner.whitened(rotation, sample, draws), 0.0
    elif settings.sketch_dim is not None:
        width = min(rotation.width, BLOCK * math.ceil(settings.sketch_dim / BLOCK))
        return Coordinates.of(rotation._replace(width=width), metric), 0.0
    elif has_float64 and effort.tries_pca:
        plain = preconditioner.unrotated(rotation)
        pca = fit_pca(
            lambda some: kernels.precondition(store.vectors.index_select(0, some), plain),
            slots,
            rotation.width,
            draws,
        )
        if pca is not None:
            width = len(pca.basis) * BLOCK
            for_rows = rotation._replace(
                signs=None, basis=pca.basis, width=width, tail=1.0, precise=True
            )
            return Coordinates.of(for_rows, metric, pca.cosine), pca.noise
    return Coordinates.of(rotation, metric), 0.0


def _embedded(store: Store, slots: Tensor, map: Preconditioner) -> Tensor:
    batches = list(kernels.batches(len(slots), 4 * len(map.origin)))
    if len(batches) == 1:
        return kernels.precondition(store.vectors.index_select(0, slots), map)
    out = allocate((len(slots), map.width), torch.float32, store.device)
    for batch in batches:
        out[batch] = kernels.precondition(store.vectors.index_select(0, slots[batch]), map)
    return out


def _build_real(
    store: Store, slots: Tensor, settings: Settings, effort: _Effort, draws: Draws
) -> IVF:
    metric = settings.metric
    sample = store.vectors[slots[draws.sample(len(slots), 255).to(store.device)]]
    rotation = preconditioner.fit_rotation(sample, store.extent.peak, metric, settings.seed)
    coordinates, tail_noise = _coordinates(store, slots, rotation, settings, effort, draws)
    for_rows = coordinates.for_rows
    # Whitening would let noise decide the lists, so those are found among the rows as they are.
    clustered = rotation if metric == "ip" else for_rows._replace(precise=False)
    split = _Split.draw(slots, effort.lists_a_root, effort.sample_a_list, draws)
    share = _share_to_copy(len(slots), store.dim, for_rows, split.lists) if effort.copies else 0.0
    work = effort.rounds * len(split.training) + int((2 + share) * len(slots))

    with Progress("building the index", work) as progress:
        training = _embedded(store, split.training, clustered)
        # A random start gives dense regions more lists.
        centres = lloyd(training, training[: split.lists], effort.rounds, draws, progress, least=4)
        labels = kernels.assign(training, centres)[0] if metric == "ip" else None
        del training
        lists = torch.empty_like(slots)
        seconds = torch.empty_like(slots)
        squares = torch.empty_like(slots, dtype=torch.float32)
        misfits = torch.empty_like(squares)
        for batch in kernels.batches(len(slots), 4 * rotation.width):
            rows = _embedded(store, slots[batch], clustered)
            lists[batch], squares[batch] = kernels.assign(rows, centres)
            if share:
                seconds[batch], misfits[batch] = _second_lists(
                    rows, centres, lists[batch], squares[batch]
                )
            progress.advance(len(rows))
        if labels is not None:
            training = _embedded(store, split.training, for_rows._replace(precise=False))
            sums, sizes = list_sums(training, labels, split.lists)
            centres = as_centres(sums / sizes.clamp(min=1)[:, None])
            del training

        slots, lists, seconds, misfits = _outwards(squares, slots, lists, seconds, misfits)
        del squares
        copied = misfits.argsort(stable=True)[: int(share * len(slots))].sort().values
        layout = lay_out(torch.cat([lists, seconds[copied] + split.lists]), 2 * split.lists, BLOCK)
        placed = look_up(torch.cat([slots, slots[copied]]), layout.members)
        table = encode(
            store,
            placed,
            metric,
            coordinates,
            centres.points,
            layout.owners % split.lists,
            progress,
        )
    first_copy = int(layout.offsets[split.lists]) * BLOCK
    homes = torch.cat([lists, lists[copied]])[layout.members[first_copy:].clamp(min=0)]
    assert table.stats is not None
    norms, _, errors = table.stats.unbind(1)
    lengths = norms + errors if metric == "ip" else norms
    inverted = inverted_lists(centres, layout, homes, lengths, norms.square())
    table = table._replace(lists=with_outliers(inverted) if metric == "ip" else inverted)
    return IVF(
        table=table,
        held_out=split.held_out,
        coordinates=coordinates,
        rotation=rotation,
        tail_noise=tail_noise,
        tail_share=usual_tail_share(table),
    )


def _build_bits(store: Store, slots: Tensor, effort: _Effort, draws: Draws) -> IVF:
    """A centre has the bits of its list's majority."""
    width = store.vectors.shape[1]
    split = _Split.draw(slots, effort.lists_a_root / 2, effort.sample_a_list, draws)

    def decode(rows: Tensor) -> Tensor:
        return unpack_bits(pad(rows, (0, width % 2))).float() - 0.5

    with Progress(
        "building the index", effort.rounds * len(split.training) + len(slots)
    ) as progress:
        training = store.vectors[split.training]
        means = lloyd(
            training, decode(training[: split.lists]), effort.rounds, draws, progress, 4, decode
        )
        points = pack_bits(means.points[:, : 8 * width] > 0)
        among = Store.of(points, torch.arange(len(points), device=store.device), len(points))
        router = flat_table(among, range(len(points)), "hamming", None)
        params = flat.flat_params(router, 1, exact=False)  # Bits have no rounding to allow for.
        lists = torch.empty_like(slots)
        distances = torch.empty_like(slots)
        for batch in kernels.batches(len(slots), 64 + width):
            rows = store.vectors.index_select(0, slots[batch])
            found = flat.in_parts(rows, among.as_rows("hamming"), router, params, 1)[0]
            distances[batch], lists[batch] = (part[:, 0] for part in found)
            progress.advance(len(rows))
    slots, lists, distances = _outwards(distances, slots, lists, distances)
    layout = lay_out(lists, 2 * split.lists, CODE_BLOCK)
    table = encode(store, look_up(slots, layout.members), "hamming", None)
    lengths = look_up(distances, layout.members).float().view(-1, CODE_BLOCK)
    centres = Centres(points=points, codes=router.codes, stats=None)
    table = table._replace(
        lists=inverted_lists(centres, layout, slots.new_empty(0), lengths, lengths)
    )
    return IVF(table=table, held_out=split.held_out)


def build_ivf(store: Store, settings: Settings, quick: bool = False) -> IVF:
    """A `quick` table is for one use: it takes less time to make, and more to search."""
    effort = _QUICK if quick else _FULL
    slots = store.live_slots()
    # In order of id, so that equal rows, which share a list, are met in that order.
    slots = slots[store.ids[slots].argsort()]
    draws = Draws(settings.seed, len(slots))
    with kernels.full_precision(store.device):
        if settings.metric == "hamming":
            return _build_bits(store, slots, effort, draws)
        return _build_real(store, slots, settings, effort, draws)
