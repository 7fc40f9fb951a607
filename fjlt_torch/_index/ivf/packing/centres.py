"""The centres of a compact index, which grow with its rows.

A stored row cannot move to another centre without a second rounding. So centres stay where they are,
and new ones are fitted beside them: whenever the rows have grown by a fifth, and at once for rows that
are far from all of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, MOST_CENTRES, Preconditioner, to_device
from fjlt_torch._index.ivf import preconditioner
from fjlt_torch._index.ivf.kmeans import FEWEST_IN_LIST, as_centres, list_sums, lloyd
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.rows.packing import Packing, Router
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import Progress, progress_bar
from fjlt_torch._random import Draws

_ROUNDS = 8  # of k-means
_ROWS_PER_LIST = 96  # in the sample, and at least in the index
_SAMPLE_NUMBERS = 2**23  # in the sample, unless the batch has more
_MOST_AHEAD_NUMBERS = 2**25  # in the sample of a file
_GROWTH = 0.2
_STRAY = 3.0  # times the usual distance to a centre
_NUDGE = 0.1  # of the way from a centre to one of its rows, where a new centre starts

Rotated = Callable[[Tensor | slice], Tensor]  # some of the rows being added


def is_held_out(ids: Tensor) -> Tensor:
    """A quarter of all ids, whose rows the centres are not fitted to, and so are like unseen queries."""
    return (ids * 0x61C8864680B583EB) >> 62 == 1


def _wanted(rows: int) -> int:
    return min(round(2 * math.sqrt(rows)), -(-rows // _ROWS_PER_LIST))


def _room(packing: Packing, rows: int, factor: int) -> int:
    return min(MOST_CENTRES, factor * _wanted(rows) + 16) - len(packing.codebook.centres)


def _map_around(sample: Tensor, peak: float, metric: Metric) -> Preconditioner:
    """Scales and centres. The rows are rotated already."""
    rotation = preconditioner.fit_rotation(sample, peak, metric, 0)
    # The bounds on inner products that the rows carry are for centres as they are.
    origin = rotation.origin * (not metric.is_inner_product)
    return preconditioner.unrotated(rotation)._replace(origin=origin, normalise=False)


def router_with(centres: Tensor, map: Preconditioner) -> Router:
    return Router(map=map, centres=as_centres(kernels.precondition(centres, map)))


def router_for(packing: Packing, peak: float, metric: Metric) -> Router:
    known = packing.router
    if known is not None and not preconditioner.is_outgrown(known.map, peak, metric):
        return known
    centres = packing.codebook.centres
    sample = centres[min(1, len(centres) - 1) :: len(centres) // 255 + 1].contiguous()
    return router_with(centres, _map_around(sample, peak, metric))


def _beside(points: Tensor, old: Router, count: int, draws: Draws) -> Tensor:
    """Up to `count` more centres, by Lloyd's rounds in which the old ones stay.

    In many dimensions a row is farther from the others than their centre is, and would attract none.
    So a new centre starts next to a row's centre, and splits that list.
    """
    homes, fixed = kernels.assign(points, old.centres)
    means = points.new_zeros((count, points.shape[1]))
    sizes = homes.new_zeros(count)
    lists = torch.full_like(homes, count)
    for left in range(_ROUNDS, 0, -1):
        if left > 2:
            picks = to_device(draws.integers(len(points), count), points.device)
            moved = lists[picks]
            moved_means = means[moved.clamp(max=count - 1)].where(
                moved[:, None] < count, old.centres.points[homes[picks]]
            )
            means = means.where(
                sizes[:, None] >= FEWEST_IN_LIST, moved_means.lerp_(points[picks], _NUDGE)
            )
        lists, squares = kernels.assign(points, as_centres(means))
        lists.masked_fill_(squares >= fixed, count)
        sums, sizes = (part[:count] for part in list_sums(points, lists, count + 1))
        means = (sums / sizes[:, None]).where(sizes[:, None] > 0, means)
    return means[sizes > 0]


def _fitted(
    sample: Tensor, old: Tensor | None, count: int, peak: float, metric: Metric, draws: Draws
) -> Tensor:
    """New centres for shuffled rows, beside the `old` ones or on their own. It uses the sample up."""
    dim = sample.shape[1]
    map = _map_around(sample[:255], peak, metric)
    points = pad(sample, (0, -dim % BLOCK)) if dim % BLOCK else sample
    points.mul_(map.scale).sub_(map.origin)
    if old is None:
        with progress_bar("fitting centres", _ROUNDS * len(points)) as progress:
            means = lloyd(points, points[:count], _ROUNDS, draws, progress, FEWEST_IN_LIST).points
    else:
        means = _beside(points, router_with(old, map), count, draws)
    return ((means + map.origin) / map.scale)[:, :dim]


def _sample(store: Store, rotated: Rotated, ids: Tensor, size: int, draws: Draws) -> Tensor:
    """Rows of the batch, and where those are few the newest that are stored, in random order."""
    fitted = (~is_held_out(ids)).nonzero()[:, 0]
    newest = store.ids[max(0, store.used - 4 * max(0, size - len(fitted)) // 3) : store.used]
    slots = (~is_held_out(newest)).nonzero()[:, 0] + (store.used - len(newest))
    if not len(fitted) + len(slots):
        return rotated(slice(0, size))
    picks = to_device(draws.sample(len(fitted) + len(slots), size), ids.device)
    sample = ids.new_empty((len(picks), store.dim), dtype=torch.float32)
    for batch in kernels.batches(len(picks), 8 * store.dim):
        picked = picks[batch]
        if not len(slots):
            sample[batch] = rotated(fitted[picked])
            continue
        new = picked < len(fitted)
        sample[batch][new] = rotated(fitted[picked[new]])
        sample[batch][~new] = store.take(slots[picked[~new] - len(fitted)])
    return sample


def _routed(
    packing: Packing,
    rotated: Rotated,
    chosen: Tensor,
    peak: float,
    metric: Metric,
    progress: Progress | None = None,
) -> tuple[Packing, Tensor, Tensor]:
    """The packing with its router, and for some of the rows the nearest centre and its distance."""
    router = router_for(packing, peak, metric)
    numbers = torch.empty_like(chosen, dtype=torch.int32)
    distances = torch.empty_like(chosen, dtype=kernels.widest(chosen.device))
    for batch in kernels.batches(len(chosen), 8 * router.map.width):
        points = kernels.precondition(rotated(chosen[batch]), router.map)
        numbers[batch], distances[batch] = kernels.assign(points, router.centres)
        if progress is not None:
            progress.update(len(points))
    return packing._replace(router=router), numbers, distances.sqrt_().div_(router.map.scale)


def with_origin(store: Store) -> Packing:
    assert store.packing is not None
    centres = store.packing.codebook.centres
    return (
        store.packing if len(centres) else store.packing.extended(centres.new_zeros((1, store.dim)))
    )


def sample_size(store: Store, coming: int) -> int:
    """The rows to give to `fitted_ahead`, or 0 if so many more rows would get few centres."""
    assert store.packing is not None
    total, numbers = store.live + coming, max(2**22, coming * store.packing.words)
    size = min(_ROWS_PER_LIST * _wanted(total), min(numbers, _MOST_AHEAD_NUMBERS) // store.dim)
    return size if coming >= _GROWTH * total else 0


def fitted_ahead(store: Store, sample: Tensor, coming: int, peak: float, draws: Draws) -> Packing:
    """With the centres for so many more rows, of which `sample` has some, rotated and shuffled. Otherwise the
    first pieces of a file would be coded around the few centres that they alone need."""
    packing, total = with_origin(store), store.live + coming
    due = min(_wanted(total) - _wanted(store.live), _room(packing, total, 2), len(sample) // 8)
    if due <= 0:
        return packing
    old, tried = packing.codebook.centres if coming < 0.9 * total else None, sample[:4096].clone()
    packing = packing.extended(_fitted(sample, old, due, peak, store.metric, draws))
    everyone = torch.arange(len(tried), device=tried.device)
    packing, _, distances = _routed(packing, tried.__getitem__, everyone, peak, store.metric)
    return packing._replace(
        trained=packing.errors.rows + coming,
        usual=float(distances.quantile(0.5)),
        spare=16 + _wanted(total) // 16,
    )


def assigned(
    store: Store, rotated: Rotated, ids: Tensor, peak: float, draws: Draws, progress: Progress
) -> tuple[Packing, Tensor]:
    """The store's packing with the centres that these rows need, and the number of each row's."""
    packing, metric = with_origin(store), store.metric
    total = store.live + len(ids)
    untrained = min(total, packing.errors.rows - packing.trained + len(ids))
    due = _wanted(total) - _wanted(total - untrained)
    trains = due > 0 and untrained >= _GROWTH * total
    if trains and (due := min(due, _room(packing, total, 2))) > 0:
        size = min(_ROWS_PER_LIST * _wanted(total), max(len(ids), _SAMPLE_NUMBERS // store.dim))
        # Where the old rows are few, the new ones are better served by a start of their own.
        old = packing.codebook.centres if untrained < 0.9 * total else None
        sample = _sample(store, rotated, ids, size, draws)
        packing = packing.extended(_fitted(sample, old, due, peak, metric, draws))
        del sample

    everyone = torch.arange(len(ids), device=ids.device)
    packing, numbers, distances = _routed(packing, rotated, everyone, peak, metric, progress)
    if trains:
        usual = float(distances[:: len(ids) // 4096 + 1].quantile(0.5))
        packing = packing._replace(
            trained=packing.errors.rows + len(ids), usual=usual, spare=16 + _wanted(total) // 16
        )
    strays = (distances > _STRAY * packing.usual).nonzero()[:, 0]
    due = min(
        _wanted(len(strays)),
        packing.spare + len(strays) // _ROWS_PER_LIST,
        _room(packing, total, 4),
    )
    if due > 0:
        packing = packing._replace(
            spare=max(0, packing.spare - due + len(strays) // _ROWS_PER_LIST)
        )
        sample = rotated(
            strays[to_device(draws.sample(len(strays), _ROWS_PER_LIST * due), ids.device)]
        )
        packing = packing.extended(_fitted(sample, None, due, peak, metric, draws))
        packing, numbers[strays], _ = _routed(packing, rotated, strays, peak, metric)
    return packing, numbers
