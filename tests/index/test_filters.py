"""`allow` and `exclude`, in every form."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

import fjlt_torch as ft
from fjlt_torch._index.rows.subset import Subset
from support import (
    all_distances,
    best_of,
    built_once,
    bytes_allocated,
    clustered,
    polars_series,
    uncalibrated,
    view_of,
)

END = 9000  # past every id of a `Collection`

SHARED = {
    "tensor": lambda ids: ids,
    "list": lambda ids: ids.tolist(),
    "set": lambda ids: set(ids.tolist()),
    "keys": lambda ids: dict.fromkeys(ids.tolist()).keys(),
    "array with strangers": lambda ids: np.append(ids.numpy(), [-5, 10**12]),
    "series": lambda ids: pd.Series(ids.numpy(), dtype="Int64"),
    "mask": lambda ids: torch.zeros(END, dtype=torch.bool).index_fill_(0, ids, True),
}


def as_mask(each):
    return torch.stack([torch.isin(torch.arange(END), ids) for ids in each])


EACH = {
    "tensors": lambda each: each,
    "sets": lambda each: [set(ids.tolist()) for ids in each],
    "arrays": lambda each: [ids.numpy() for ids in each],
    "padded": lambda each: torch.nn.utils.rnn.pad_sequence(each, True, -1),
    "masks": as_mask,
    "list of masks": lambda each: list(as_mask(each).numpy()),
    "scipy": lambda each: scipy.sparse.csr_array(as_mask(each).numpy().astype(float)),
    "pandas": lambda each: pd.Series([ids.tolist() for ids in each]),
    "polars": lambda each: polars_series([ids.tolist() for ids in each]),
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
    subset = Subset.named(named, view_of(index).store)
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


def test_allow_alone_is_exact_and_exclude_alone_is_not():
    queries, rows = torch.randn(1000, 24), torch.randn(8000, 24)
    index = ft.Index(24, seed=0)
    index.add(rows)
    exact = index.build().search(queries, 10, eps=0).ids
    assert torch.equal(index.search(queries, 10, allow=range(8000)).ids, exact)
    assert torch.equal(
        index.search(queries, 10, exclude=[]).ids,
        index.search(queries, 10, exclude=[], recall=0.99).ids,
    )


def test_a_filter_that_comes_again_follows_every_change(collection):
    index = collection.index
    live = collection.ids[9:]
    ids = live[torch.randperm(len(live))[:60]]
    for route in ("encode 60 rows as a flat table, and scan it", "scan a flat table"):
        assert index.explain(collection.queries, 3, allow=ids.repeat(2)).route == route
        collection.check(collection.holds(ids), allow=ids.repeat(2))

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
        assert (view_of(collection.index).cache.filtered is None) == (q == 0)


def tenants(labels):
    """An index with a row for each label, and a frame that gives the even labels to tenant a."""
    index = ft.Index(1)
    index.add(torch.tensor(labels, dtype=torch.float32)[:, None] % 1000, labels)
    return index, pd.DataFrame({"tenant": ["ab"[label % 2] for label in labels]}, index=labels)


def found_with(index, queries=1, **filters):
    ids = index.search([[0]] * queries, 9, **filters).ids
    return [sorted(own[own >= 0].tolist()) for own in ids]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [bool, "boolean"])
@pytest.mark.parametrize("labels", [[1, 2, 3, 4, 5], [5, 0, 2, 1], [10**12, 7, 8]])
def test_a_pandas_mask_is_read_by_its_labels_if_only_they_cover_the_ids(labels, dtype):
    index, frame = tenants(labels)
    mask = (frame.tenant == "a").astype(dtype)
    ours, theirs = (sorted(label for label in labels if label % 2 == side) for side in (0, 1))
    assert found_with(index, allow=mask) == found_with(index, exclude=~mask) == [ours]
    for each in ([mask, ~mask], pd.DataFrame([mask, ~mask])):
        assert found_with(index, 2, allow=each) == [ours, theirs]
    assert sorted(index.search_radius([0], 1e9, allow=mask).ids.tolist()) == ours


def test_a_pandas_mask_is_read_by_position_if_that_covers_the_ids():
    index, frame = tenants([0, 1, 2, 3])
    mask = frame.tenant == "a"
    for labels in ([0, 1, 2, 3], [11, 12, 13, 14], list("wxyz"), [2, 1, 0, 3]):
        assert found_with(index, allow=mask.set_axis(labels)) == [[0, 2]]
    with pytest.raises(ValueError, match="labels and positions mark different rows"):
        found_with(index, allow=mask.set_axis([1, 0, 3, 2]))


@pytest.mark.parametrize("name", ["allow", "exclude"])
@pytest.mark.parametrize("shape", [(6,), (1, 6)])
def test_a_mask_as_long_as_the_index_must_cover_its_ids(name, shape):
    index, _ = tenants([100, 101, 102, 103, 104, 105, 200])
    index.remove(200)
    found = found_with(index, **{name: torch.ones(106, dtype=torch.bool)})
    assert found == [list(range(100, 106)) if name == "allow" else []]
    with pytest.raises(ValueError, match=r"length 6\b.*index.ids\[mask\]"):
        found_with(index, **{name: torch.ones(shape, dtype=torch.bool)})


def test_lists_of_very_different_lengths(place, tables):
    collection = Collection(place, tables)
    collection.queries = collection.queries[torch.arange(40) % len(collection.queries)]
    collection.truth = collection.truth[torch.arange(40) % len(collection.truth)]
    shares = [0.9 if q == 7 else 0.2 if q % 13 == 0 else 0.003 * (q % 3) for q in range(40)]
    each, holds = list(map(collection.some, shares)), collection.holds
    collection.check(~holds(each), radius=True, exclude=each)
    collection.check(holds(each) & ~holds(each[::-1]), radius=True, allow=each, exclude=each[::-1])
    collection.check(holds(each) & ~holds(each[7][::2]), allow=each, exclude=each[7][::2])


@pytest.mark.parametrize("form", ["tensors", "scipy"])
@pytest.mark.parametrize("grad", [False, True])
def test_one_long_list_costs_only_its_own_length(form, grad):
    index, queries = (
        built_once(clustered(8000, 16)),
        clustered(1000, 16, seed=1).requires_grad_(grad),
    )
    short = list(torch.randint(8000, (1000, 20)))
    filters = [EACH[form](each) for each in (short, [*short[1:], torch.arange(5000)])]
    usual, with_one = (
        bytes_allocated(partial(index.search, queries, 5, exclude=f)) for f in filters
    )
    assert with_one < usual + 2 * 10**6  # Padding all the lists would take 40 MB.


def test_a_short_or_repeated_filter_makes_no_pass_over_the_rows():
    count = 100_000
    index, query = ft.Index(4, seed=0), torch.randn(4)
    uncalibrated(index)
    index.add(torch.randn(count, 4))
    index.build()
    assert bytes_allocated(partial(index.search, query, 5, exclude=torch.arange(500))) < count / 2
    mask = torch.rand(count) < 0.5
    for filters in ({"allow": mask}, {"exclude": mask}, {"allow": mask.nonzero()[:, 0]}):
        search = partial(index.search, query, 5, **filters)
        first, _, later = (
            bytes_allocated(search) for _ in range(3)
        )  # The second may make a table.
        assert first > count > 10 * later

    index.search(query, 5, allow=mask)
    mask.numpy()[:] = ~mask.numpy()  # No version counter sees this.
    nearest = int(index.search(query, 1, allow=mask).ids)
    assert mask[nearest]
    index.remove(nearest)
    assert index.search(query, 1, allow=mask).ids != nearest
