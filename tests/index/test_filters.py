"""`allow` and `exclude`, in every form."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch

import fjlt_torch as ft
from fjlt_torch._index import planner
from fjlt_torch._index.storage.subset import Subset
from support import all_distances, best_of, clustered

SHARED = {
    "tensor": lambda ids: ids,
    "list": lambda ids: ids.tolist(),
    "set": lambda ids: set(ids.tolist()),
    "keys": lambda ids: dict.fromkeys(ids.tolist()).keys(),
    "array with strangers": lambda ids: np.append(ids.numpy(), [-5, 10**12]),
    "series": lambda ids: pd.Series(ids.numpy(), dtype="Int64"),
    "mask": lambda ids: torch.zeros(int(ids.max()) + 1, dtype=torch.bool).index_fill_(0, ids, True),
}


def as_mask(each):
    return torch.stack(
        [torch.isin(torch.arange(int(torch.cat(each).max()) + 1), ids) for ids in each]
    )


EACH = {
    "tensors": lambda each: each,
    "sets": lambda each: [set(ids.tolist()) for ids in each],
    "arrays": lambda each: [ids.numpy() for ids in each],
    "padded": lambda each: torch.nn.utils.rnn.pad_sequence(each, True, -1),
    "masks": as_mask,
    "list of masks": lambda each: list(as_mask(each).numpy()),
    "scipy": lambda each: scipy.sparse.csr_array(as_mask(each).numpy().astype(float)),
    "pandas": lambda each: pd.Series([ids.tolist() for ids in each]),
    "polars": lambda each: pl.Series([ids.tolist() for ids in each]),
    "arrow": lambda each: pa.array([ids.tolist() for ids in each]),
}


class Collection:
    """Rows with ids of their own, some removed and some newer than the tables."""

    def __init__(self, place, tables, metric="l2"):
        count, asked = place.size(3000, 330), place.size(30, 3)
        points = clustered(count + asked, 16)
        queries, rows = (points > 0 if metric == "hamming" else points).tensor_split([asked])
        self.ids = 3 * torch.randperm(count)
        self.index = ft.Index(16, metric, seed=0, device=place.device)
        self.index.add(place.put(rows[:-20]), self.ids[:-20])
        tables(self.index).add(place.put(rows[-20:]), self.ids[-20:])
        self.index.remove(self.ids[:9])
        self.queries = place.put(queries)
        self.truth = all_distances(queries, rows, metric).float()
        self.truth[:, :9] = math.inf

    def some(self, share):
        return self.ids[torch.randperm(len(self.ids))[: math.ceil(share * len(self.ids))]]

    def holds(self, ids):
        return torch.stack(
            [torch.isin(self.ids, own) for own in (ids if isinstance(ids, list) else [ids])]
        )

    def check(self, eligible, radius=False, **filters):
        truth = self.truth.masked_fill(~eligible, math.inf)
        found = self.index.search(self.queries, 5, eps=0, **filters)
        assert torch.equal(found.ids.cpu(), best_of(truth, self.ids, 5, math.inf)[1])
        if radius:
            reach = float(self.truth.flatten().quantile(0.1, interpolation="lower"))
            offsets, _, ids = self.index.search_radius(self.queries, reach, **filters)
            distances, expected = best_of(truth, self.ids, len(self.ids), math.inf)
            assert torch.equal(offsets.diff().cpu(), (distances <= reach).sum(1))
            assert torch.equal(ids.cpu(), expected[distances <= reach])


@pytest.fixture
def collection(tables):
    from support import Place

    return Collection(Place("cpu", torch.device("cpu"), [], False), tables)


@pytest.mark.parametrize("form", SHARED)
def test_one_filter_for_the_batch(collection, form):
    for share in (0.001, 0.05, 0.9):
        ids = collection.some(share)
        collection.check(collection.holds(ids), allow=SHARED[form](ids))
        collection.check(~collection.holds(ids), exclude=SHARED[form](ids))


@pytest.mark.parametrize("form", EACH)
def test_one_filter_for_each_query(collection, form):
    for share in (0.003, 0.5):
        each = [collection.some(share * (1 + q % 2) / 2) for q in range(len(collection.queries))]
        collection.check(collection.holds(each), allow=EACH[form](each))
        collection.check(~collection.holds(each), exclude=EACH[form](each))


@pytest.mark.parametrize("metric", ["l2", "ip", "hamming"])
def test_both_filters_on_every_backend(place, tables, metric):
    collection = Collection(place, tables, metric)
    shared = collection.some(0.9)
    each = [collection.some(0.4) for _ in collection.queries]
    holds = collection.holds
    collection.check(holds(shared) & ~holds(each), radius=True, allow=shared, exclude=each)
    collection.check(holds(each) & ~holds(shared), radius=True, allow=each, exclude=shared)
    collection.check(
        holds(each) & ~holds(each[::-1]),
        radius=True,
        allow=as_mask(each),
        exclude=as_mask(each[::-1]),
    )
    collection.check(holds(shared[:9]), radius=True, allow=shared[:9])


@pytest.mark.parametrize("form", ["array with strangers", "mask"])
@pytest.mark.parametrize("count", [3, 200])
def test_a_subset_has_the_same_rows_on_every_backend(place, form, count):
    ids = 3 * torch.randperm(330)
    index = ft.Index(4, seed=0, device=place.device)
    index.add(place.put(torch.randn(330, 4)), ids)
    index.remove(ids[0])
    named = place.put(torch.as_tensor(SHARED[form](ids[:count].repeat(2))))
    subset = Subset.named(named, index._state.store)
    assert subset.count() == count - 1
    assert subset.slots.tolist() == subset.mask.nonzero()[:, 0].tolist() == list(range(1, count))


def test_filters_that_leave_nothing_or_everything(collection):
    index, queries = collection.index, collection.queries
    nothing = [
        {"allow": []},
        {"allow": set()},
        {"exclude": range(10**4)},
        {"allow": [[]] * len(queries)},
        {"allow": torch.zeros(0, dtype=torch.bool)},
    ]
    for filters in nothing:
        assert (index.search(queries, 2, **filters).ids == -1).all()
        assert not len(index.search_radius(queries, 1e9, **filters).ids)
    for empty in ([], [[]] * len(queries), [-1]):
        collection.check(torch.tensor(True), exclude=empty)


def test_a_uint8_mask_is_ids_and_says_so():
    index = ft.Index(1)
    index.add(torch.arange(6.0)[:, None])
    with pytest.warns(UserWarning, match="convert it to bool"):
        found = index.search([5], 3, allow=np.array([0, 0, 0, 1, 1, 0], np.uint8))
    assert found.ids.tolist() == [1, 0, -1]


def test_allow_alone_is_exact_and_exclude_alone_is_not():
    queries, rows = torch.randn(1000, 24), torch.randn(8000, 24)
    index = ft.Index(24, seed=0)
    index.add(rows)
    exact = index.search(queries, 10, eps=0).ids
    assert torch.equal(index.search(queries, 10, allow=range(8000)).ids, exact)
    assert torch.equal(
        index.search(queries, 10, exclude=[]).ids,
        index.search(queries, 10, exclude=[], recall=0.99).ids,
    )


def test_a_filter_that_comes_again_follows_every_change(collection, monkeypatch):
    made = []
    make = planner.flat_table
    monkeypatch.setattr(planner, "flat_table", lambda *given: made.append(1) or make(*given))
    index = collection.index
    live = collection.ids[9:]
    ids = live[torch.randperm(len(live))[:60]]
    for _ in range(2):
        collection.check(collection.holds(ids), allow=ids.repeat(2))
    assert len(made) == 1

    ids[0] = live[~torch.isin(live, ids)][0]  # As many rows, and the very same tensor.
    collection.check(collection.holds(ids), allow=ids)
    index.upsert(collection.queries[0], ids[1])
    assert index.search(collection.queries, 1, allow=ids).ids[0] == ids[1]
    index.remove(ids[1])
    ids = ids[ids != ids[1]]
    collection.check(collection.holds(ids), allow=ids)
    # This gives the rows other slots.
    index.remove([id for id in index.ids.tolist() if id not in ids])
    collection.check(collection.holds(ids), allow=ids)


def test_lone_queries_get_a_table_once_their_filter_comes_again(collection):
    ids = collection.ids[100:160]
    truth = collection.truth.masked_fill(~collection.holds(ids), math.inf)
    expected = best_of(truth, collection.ids, 3, math.inf)[1]
    for q in range(3):
        found = collection.index.search(collection.queries[q], 3, allow=ids)
        assert torch.equal(found.ids, expected[q])
        assert (collection.index._state.tables.memo.subset.table is None) == (q == 0)
