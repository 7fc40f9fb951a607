"""`recall=` holds for the queries of each group in a collection, and with every form of filter."""

import itertools
import math

import pytest
import scipy.sparse
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from mixtures import Group, mixture
from support import all_distances, built_once, patches

pytestmark = pytest.mark.long_emulation
METRICS = ["l2", "cosine", "ip"]


def missed(found, truth):
    """The share of results that are farther than the true k-th, or are barred."""
    ids = found.ids.cpu()
    kth = truth.topk(ids.shape[1], largest=False).values[:, -1:]
    distances = truth.gather(1, ids.clamp(min=0))
    assert ((ids >= 0) & distances.isfinite()).all()
    return float((distances > kth + 1e-6 * kth.abs()).double().mean())


def distances_of(queries, rows, metric):
    """A product in float64 is exact enough here, and several times quicker than subtracting."""
    if metric == "l2":
        return torch.cdist(queries.double(), rows.double())
    return all_distances(queries, rows, metric)


def filters_for(barred):
    """Every form of the filter that bars these rows, which are a matrix for each query or a vector."""
    yield "allow, a mask", {"allow": ~barred}
    yield "exclude, a mask", {"exclude": barred}
    if barred.dim() == 1:
        yield "allow, ids", {"allow": (~barred).nonzero()[:, 0]}
        yield "exclude, ids", {"exclude": barred.nonzero()[:, 0]}
    else:
        yield "exclude, lists", {"exclude": [row.nonzero()[:, 0] for row in barred]}
        yield "exclude, a matrix", {"exclude": scipy.sparse.csr_array(barred.numpy())}


def nearest(truth, count):
    at = truth.topk(count, largest=False).indices
    return torch.zeros_like(truth, dtype=torch.bool).scatter_(1, at, True)


@pytest.mark.parametrize("seed", range(6))
def test_each_group_of_a_mixture(seed):
    groups, rows = mixture(seed)
    metric = METRICS[seed % 3]
    index = built_once(rows, metric)
    for turn, group in enumerate(groups):
        queries = group.draw(1000)
        truth = distances_of(queries, rows, metric)
        for k, recall in ((10, 0.95), (10, 0.99), (1, 0.99)):
            assert missed(index.search(queries, k, recall=recall), truth) <= 1.25 * (1 - recall), (
                group
            )
        # The groups take turns at the kinds of filter, and each kind comes in all its forms.
        barred = [
            lambda: nearest(truth, 5),  # noqa: B023
            lambda: nearest(truth, 400),  # noqa: B023
            lambda: torch.rand(len(rows)) < 0.5,
            lambda: nearest(truth, 3).any(0),  # noqa: B023
        ][(seed + turn) % 4]()
        truth.masked_fill_(barred, math.inf)
        for form, filters in filters_for(barred):
            found = index.search(queries, 10, recall=0.99, **filters)
            assert missed(found, truth) <= 0.0125, (group, form)


def with_a_small_group(rank, count, scale):
    """30,000 rows of rank 10, a few in another subspace, and queries like the few."""
    centres, basis, other = 2 * torch.randn(50, 10), torch.randn(10, 96), torch.randn(rank, 96)
    many = (centres[torch.randint(50, (30_000,))] + torch.randn(30_000, 10)) @ basis
    points = torch.cat([many, scale * torch.randn(count + 1000, rank) @ other])
    return (points + 0.05 * torch.randn_like(points)).tensor_split([-1000])


@pytest.mark.parametrize(("rank", "count", "scale"), [(20, 300, 1), (5, 30, 1), (8, 1500, 0.3)])
def test_a_small_group_on_other_axes(fast_place, rank, count, scale):
    rows, queries = with_a_small_group(rank, count, scale)
    index = built_once(rows).to(fast_place.device)
    assert index.stats().code_width < 48
    queries = queries[: fast_place.size(1000, 100)]
    truth = distances_of(queries, rows, "l2")
    for recall in (0.95, 0.99):
        found = index.search(fast_place.put(queries), 10, recall=recall)
        assert missed(found, truth) <= 1.25 * (1 - recall)


@pytest.mark.parametrize("count", [256, 1000, 5000])
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_a_filter_that_bars_each_querys_nearest_rows(metric, count):
    rows, _ = with_a_small_group(20, 1000, 1)
    queries, index = 3 * torch.randn(1000, 96), built_once(rows, metric)
    truth = distances_of(queries, rows, metric)
    barred = nearest(truth, count)
    truth.masked_fill_(barred, math.inf)
    for form, filters in filters_for(barred):
        assert missed(index.search(queries, 10, recall=0.99, **filters), truth) <= 0.0125, form


@pytest.mark.parametrize("count", [8, 300])
@pytest.mark.parametrize("promise", [{"recall": 0.99}, {"eps": 0}, {"eps": 0.1}])
def test_a_second_pass_keeps_the_filter(monkeypatch, promise, count):
    """A query that lies in what PCA leaves out is finished in a second pass: through the same table if
    there are few such queries, and through one at full width otherwise."""
    rows, strange = with_a_small_group(20, 1500, 1)
    queries = torch.cat([strange[: count // 4], rows[: count - count // 4] + 0.01])
    index, truth = built_once(rows), distances_of(queries, rows, "l2")
    barred = nearest(truth, 7)
    truth.masked_fill_(barred, math.inf)
    passes, search = [], kernels.search
    monkeypatch.setattr(kernels, "search", lambda *a, **k: passes.append(1) or search(*a, **k))
    for form, filters in filters_for(barred):
        passes.clear()
        found = index.search(queries, 10, **promise, **filters)
        assert missed(found, truth) <= (0.2 if promise.get("eps") else 0.0125), form
        assert len(passes) > 1


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_a_filtered_search_uses_the_filtered_calibration(metric):
    """On these rows, the unfiltered calibration misses 1.4 to 1.9 times what is allowed."""
    points = patches(16, 5)[:13_000] if metric == "l2" else torch.randn(21_000, 12)
    queries, rows = points.tensor_split([1000])
    index, truth = built_once(rows, metric), distances_of(queries, rows, metric)
    seen = truth.topk(80, largest=False).indices
    truth.scatter_(1, seen, math.inf)
    for recall in (0.8, 0.9, 0.99):
        assert missed(index.search(queries, 10, recall=recall, exclude=seen), truth) <= 1.25 * (
            1 - recall
        )


@pytest.mark.parametrize("metric", METRICS)
def test_a_search_does_not_probe_far_more_than_its_recall_needs(fast_place, metric):
    """Ordinary queries are what the calibration measures best. If they missed only a small part of what
    is allowed, the search would be paying for lists that nobody asked for."""
    queries, rows = torch.randn(13_000, 12).tensor_split([1000])
    index = built_once(rows, metric).to(fast_place.device)
    found = index.search(fast_place.put(queries), 10, recall=0.9)
    assert 0.02 <= missed(found, distances_of(queries, rows, metric)) <= 0.125


@pytest.mark.parametrize("metric", METRICS)
def test_the_hardest_topics_in_calls_of_any_size(fast_place, metric):
    group = Group(0, 2 * torch.randn(50, 16), torch.randn(16, 64), torch.zeros(64), 0.1)
    rows, topics = group.draw(10_000), group.draw(300)
    index = built_once(rows, metric)
    nearby = topics[:, None] + 0.15 * torch.randn(300, 8, 16) @ group.basis
    found = index.search(nearby, 10, recall=0.8).distances
    is_missed = found > index.search(nearby, 10, eps=0).distances[..., -1:]
    hardest = is_missed.sum((1, 2)).topk(fast_place.size(3, 1))
    assert hardest.values.min() > 0, "in a varied batch, these topics miss some neighbours"
    index.to(fast_place.device)
    for topic in topics[hardest.indices]:
        queries = topic + 0.15 * torch.randn(fast_place.size(400, 16), 16) @ group.basis
        truth = distances_of(queries, rows, metric)
        for size, recall in itertools.product(fast_place.size((1, 4, 16, 400), (8,)), (0.95, 0.99)):
            parts = [
                index.search(part, 10, recall=recall)
                for part in fast_place.put(queries).split(size)
            ]
            found = ft.Neighbours(*map(torch.cat, zip(*parts, strict=True)))
            assert missed(found, truth) <= 1.25 * (1 - recall), (size, recall)
