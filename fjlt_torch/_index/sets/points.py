"""How the sets of a `SetIndex` lie in an index of points. Every point has its set's attributes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_torch._convert.columns import Values
from fjlt_torch._convert.id_filters import IdSets, IdSpace, Ragged
from fjlt_torch._convert.ids import Ids, unknown_id
from fjlt_torch._index.host import places_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.view import View

_MARK = ":"
PLACE_BITS = 23  # A point's id is its set's id, followed by this many bits of its place there.
MOST_ID = 2 ** (63 - PLACE_BITS) - 1


def point_ids(sets: Tensor, sizes: Tensor) -> Tensor:
    starts = ((sets << PLACE_BITS) - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
    return starts + torch.arange(len(starts), device=sets.device)


def _marked(keys: np.ndarray) -> np.ndarray:
    marked = [key if key is None else _MARK + key for key in keys.ravel().tolist()]
    return np.array(marked, object).reshape(keys.shape)


def point_keys(keys: Sequence[str], sizes: Tensor) -> list[str]:
    """A set's first point has its string id, after a mark, and its other points have empty strings."""
    every = np.full(int(sizes.sum()), "", object)
    every[(sizes.cumsum(0) - sizes).numpy()] = _marked(np.array(keys, object))
    return every.tolist()


def keys_at(store: Store, slots: Tensor) -> np.ndarray:
    """The string ids of the sets that start at these slots. -1 gives None."""
    places = slots.long().cpu().numpy()
    keys = np.full(places.shape, None, object)
    if store.keys is not None:
        keys[places >= 0] = [key[len(_MARK) :] for key in store.keys.take(places[places >= 0])]
    return keys


def ids_of_keys(store: Store, keys: np.ndarray) -> Tensor:
    """The integer ids, or -1, on the host."""
    return store.ids_of(_marked(keys)) >> PLACE_BITS


def first_slots(store: Store, ids: Ids, takes_padding: bool = False) -> Tensor:
    """On the host. It raises `KeyError` for an unknown id. Padding, if it is taken, gets -1."""
    if isinstance(ids, Tensor):
        slots = store.on_host.find((ids << PLACE_BITS).where((ids >= 0) & (ids <= MOST_ID), -1))
    else:
        slots = store.find_keys(_marked(ids))
    for id in np.asarray(ids)[slots.numpy() < 0].tolist():
        if not takes_padding or id not in (-1, None):
            raise unknown_id(id)
    return slots


def spans_of(view: View) -> Tensor:
    """The first slot and the size of each set, removed or not, as int32. A set's points lie together."""
    store, cache = view.store, view.cache
    assert cache is not None
    if (known := cache.set_spans) is None or known[0] != store.used:
        with torch.inference_mode(False):
            firsts = places_of(store.ids[: store.used] & 2**PLACE_BITS - 1 == 0)
            sizes = pad(firsts, (0, 1), value=store.used).diff()
            cache.set_spans = known = store.used, torch.stack([firsts, sizes], 1).int()
    return known[1]


def for_each_point(values: Mapping[str, Values], sizes: Tensor) -> dict[str, Values]:
    return {
        name: each._replace(codes=each.codes.repeat_interleave(sizes.to(each.codes.device)))
        for name, each in values.items()
    }


def set_ids(store: Store) -> Tensor:
    points = store.live_ids()
    return points[points % 2**PLACE_BITS == 0] >> PLACE_BITS


def next_set_id(store: Store) -> int:
    return (store.next_id - 1 >> PLACE_BITS) + 1


def sizes_of(store: Store, sets: Tensor) -> Tensor:
    """The points of a set are numbered from 0, so a binary search finds its size. An unknown set has 0."""
    firsts, is_id = sets << PLACE_BITS, (sets >= 0) & (sets <= MOST_ID)

    def has_as_many(counts: Tensor | int) -> Tensor:
        return is_id & (counts <= 2**PLACE_BITS) & (store.find(firsts + counts - 1) >= 0)

    step, sizes = 1, torch.zeros_like(sets)
    while has_as_many(step).any():
        step *= 2
    while step := step // 2:
        sizes += step * has_as_many(sizes + step)
    return sizes


def members_of(store: Store, sets: Tensor) -> tuple[Tensor, Tensor]:
    """The ids of the points of these sets, one set after another, and the size of each."""
    sizes = sizes_of(store, sets)
    if len(missing := sets[sizes == 0]):
        raise unknown_id(int(missing[0]))
    return point_ids(sets, sizes), sizes


def _for_points(store: Store, sets: IdSets | None) -> IdSets | None:
    """A filter on sets as one on their points."""
    if sets is None:
        return None
    if isinstance(sets, Ragged):
        ids, owners = sets.ids, torch.repeat_interleave(sets.lengths.to(store.device))
    else:
        is_mask = sets.dtype is torch.bool
        owners, places = torch.atleast_2d(sets if is_mask else sets >= 0).nonzero().unbind(1)
        ids = places if is_mask else sets[sets >= 0]
    distinct, places = ids.unique(return_inverse=True)
    sizes = sizes_of(store, distinct)[places]
    if isinstance(sets, Tensor) and sets.dim() == 1:
        return point_ids(ids, sizes)
    return Ragged(
        point_ids(ids, sizes), sizes.new_zeros(len(sets)).index_add_(0, owners, sizes).cpu()
    )


def filter_for(store: Store, arguments: Mapping[str, Any], queries: int) -> Filter | None:
    if not arguments:
        return None
    on_sets = Filter.parse(arguments, queries, store.device)
    if on_sets.allow is None and on_sets.exclude is None:
        return on_sets
    held, takes_strings = set_ids(store.on_host), store.keys is not None or not store.used
    space = IdSpace(
        len(held),
        next_set_id(store),
        lambda: held,
        partial(ids_of_keys, store) if takes_strings else None,
    )
    on_sets = on_sets.resolved(space, queries, store.device)
    return on_sets._replace(
        allow=_for_points(store, on_sets.allow), exclude=_for_points(store, on_sets.exclude)
    )
