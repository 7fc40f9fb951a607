"""`where`, `same` and `different`: the promises hold among the rows that pass."""

import copy
import functools

import numpy as np
import pytest
import torch

import fjlt_torch as ft
from support import all_distances, assert_within, best_of, bytes_allocated, clustered, recall_of

WORDS = np.array(["wiki", "news", "blog"])


@functools.cache
def labelled(count, metric="l2", bits=None):
    """The label says where a row lies, and the tenant does not. Tenants differ much in size."""
    rows = clustered(count, 32)
    columns = {
        "label": all_distances(rows, clustered(10, 32, seed=5)).argmin(1),
        "tenant": (torch.rand(count, generator=torch.Generator().manual_seed(0)) ** 4 * 60).long(),
        "number": torch.arange(count),
    }
    rows = rows > 0 if metric == "hamming" else rows
    index = ft.Index(32, metric, bits=bits, seed=0)
    index.add(rows, attributes=columns | {"source": WORDS[np.arange(count) % 3]})
    with ft.use_backend("cpu"):
        return index.build(), index.get(index.ids) if bits else rows, columns


def cases(queries, columns):
    """Filters, and for each the rows that it passes for each query."""
    label, tenant, number = columns.values()
    count, everyone = len(queries), torch.ones(len(queries), 1, dtype=torch.bool)
    own = all_distances(queries, clustered(10, 32, seed=5)).argmin(1)
    other, tenants = (own + 1) % 10, tenant[:count]
    sources = torch.arange(count) % 3
    return {
        "where": ({"where": {"source": ["wiki", "blog"]}}, everyone & (number % 3 != 1)),
        "a far label": ({"where": {"label": 3}}, everyone & (label == 3)),
        "same tenant": ({"same": {"tenant": tenants}}, tenant == tenants[:, None]),
        "same label": ({"same": {"label": own}}, label == own[:, None]),
        "another's label": ({"same": {"label": other}}, label == other[:, None]),
        "different label": ({"different": {"label": own}}, label != own[:, None]),
        "one value": ({"different": {"tenant": 0}}, everyone & (tenant != 0)),
        "all at once": (
            {
                "where": {"number": slice(20, None)},
                "same": {"source": WORDS[sources]},
                "different": {"label": own},
                "exclude": torch.arange(count)[:, None] + 30,
            },
            (number >= 20)
            & (number % 3 == sources[:, None])
            & (label != own[:, None])
            & (number != torch.arange(count)[:, None] + 30),
        ),
    }


def put(place, filters):
    def moved(value):
        if isinstance(value, dict):
            return {name: moved(each) for name, each in value.items()}
        return place.put(value) if isinstance(value, torch.Tensor) else value

    return moved(filters)


def assert_best(found, truth):
    distances, ids = best_of(truth, torch.arange(truth.shape[1]), found.ids.shape[1], torch.inf)
    torch.testing.assert_close(found.distances.cpu().double(), distances, rtol=1e-4, atol=1e-5)
    got = truth.gather(1, found.ids.cpu().clamp(min=0)).where(ids >= 0, torch.inf)
    torch.testing.assert_close(got, distances, rtol=1e-4, atol=1e-5)
    assert torch.equal(found.ids.cpu() < 0, ids < 0)


@pytest.mark.parametrize(
    ("metric", "bits"), [("l2", None), ("ip", None), ("hamming", None), ("cosine", 4)]
)
def test_exact_searches(place, metric, bits):
    index, rows, columns = labelled(place.size(12_000, 5000), metric, bits)
    index, plain = copy.deepcopy(index).to(place.device), clustered(place.size(40, 12), 32, seed=1)
    queries = plain > 0 if metric == "hamming" else plain
    everything = all_distances(queries, rows, metric)
    radius = float(everything.flatten().kthvalue(len(queries) * 200).values + 1e-4)
    for name, (filters, passes) in cases(plain, columns).items():
        truth, filters = everything.where(passes, torch.inf), put(place, filters)
        assert_best(index.search(place.put(queries), 7, eps=0, **filters), truth)
        ball = index.search_radius(place.put(queries), radius, **filters)
        assert ball.offsets.diff().tolist() == (truth <= radius).sum(1).tolist(), name
        assert passes[torch.repeat_interleave(ball.offsets.diff().cpu()), ball.ids.cpu()].all()


@pytest.mark.parametrize("recall", [0.9, 0.99])
def test_recall_and_eps_hold_among_the_rows_that_pass(fast_place, recall):
    place = fast_place
    index, rows, columns = labelled(place.size(40_000, 5000))
    index, queries = (
        copy.deepcopy(index).to(place.device),
        clustered(place.size(600, 40), 32, seed=1),
    )
    everything = all_distances(queries, rows)
    for name, (filters, passes) in cases(queries, columns).items():
        truth, filters = everything.where(passes, torch.inf), put(place, filters)
        found = index.search(place.put(queries), 10, recall=recall, **filters)
        assert passes.gather(1, found.ids.cpu()).all(), name
        assert recall_of(found, truth) >= recall, name
        assert_within(index.search(place.put(queries), 10, eps=0.3, **filters), truth, 0.3)


def test_conditions_see_every_write():
    index, rows, columns = labelled(12_000)
    index, queries, tenant = (
        copy.deepcopy(index),
        clustered(50, 32, seed=1),
        columns["tenant"].clone(),
    )
    rows, wanted = rows.clone(), torch.arange(50) * 2
    for count in (0, 1, 30, 3000):
        ids = torch.randperm(12_000)[:count]
        rows[ids], tenant[ids] = queries[ids % 50] + torch.randn(count, 32), wanted[ids % 50]
        index.upsert(rows[ids], ids, attributes={"tenant": tenant[ids]})
        truth = all_distances(queries, rows)
        for _ in range(2):
            found = index.search(queries, 5, eps=0, same={"tenant": wanted})
            assert_best(found, truth.where(tenant == wanted[:, None], torch.inf))
            found = index.search(queries, 5, eps=0, where={"tenant": slice(50, 70)})
            assert_best(found, truth.where((tenant >= 50) & (tenant < 70), torch.inf))


def test_missing_and_unknown_values(place):
    index = ft.Index(1, device=place.device)
    index.add(place.put([[0.0], [1], [2]]), attributes={"tag": [None, "a", "b"]})
    queries, tags = place.put([[0.0]] * 3), ["a", "nobody's", None]
    assert index.search(queries, 2, same={"tag": tags}).ids.tolist() == [
        [1, -1],
        [-1, -1],
        [-1, -1],
    ]
    assert index.search(queries, 2, different={"tag": tags}).ids.tolist() == [
        [2, -1],
        [1, 2],
        [-1, -1],
    ]
    assert index.search(queries[:0], 2, same={"tag": []}).ids.shape == (0, 2)


def test_a_tenant_scans_only_its_own_rows():
    index, _, columns = labelled(40_000)
    queries, tenants = clustered(500, 32, seed=1), torch.arange(500) % 30 + 30
    work = index.explain(queries, 10, same={"tenant": tenants})
    assert (work.scanned + work.rescored <= 2 * columns["tenant"].bincount()[tenants] + 256).all()


@pytest.mark.parametrize("name", ["same", "different"])
def test_no_mask_of_queries_by_rows_is_made(name):
    index, _, columns = labelled(40_000)
    queries, filters = clustered(2000, 32, seed=1), {name: {"label": columns["label"][:2000]}}
    index.search(queries, 10, **filters)
    assert bytes_allocated(lambda: index.search(queries, 10, **filters)) < 2000 * 40_000 / 16


def test_the_graph(place):
    index, rows, columns = labelled(place.size(1500, 200))
    index, label = copy.deepcopy(index).to(place.device), columns["label"]
    truth = all_distances(rows, rows).fill_diagonal_(torch.inf)
    for filters, passes in (
        ({"same": "label"}, label == label[:, None]),
        (
            {"different": ["label"], "where": {"label": [1, 2]}},
            (label != label[:, None]) & (label % 9 < 3) & (label % 9 > 0),
        ),
    ):
        assert_best(index.knn_graph(3, eps=0, **filters), truth.where(passes, torch.inf))
    assert_best(index.knn_graph(4, eps=0, include_self=True), truth.fill_diagonal_(0))
    assert index.knn_graph(1, include_self=True).ids[:, 0].tolist() == index.ids.tolist()


@pytest.mark.parametrize("how", ["compile", "compile with where", "export"])
def test_traced_searches(how):
    class Miner(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.index = copy.deepcopy(labelled(1500)[0])
            self.where = {"source": "wiki"} if how == "compile with where" else None

        def forward(self, queries, labels, tenants):
            filters = {"different": {"label": labels}, "same": {"tenant": tenants}}
            return tuple(self.index.search(queries, 4, eps=0, where=self.where, **filters))

    def arguments(seed):
        return clustered(9, 32, seed=seed), torch.randint(10, (9,)), torch.randint(3, (9,))

    miner, given = Miner(), arguments(2)
    if how != "export":
        traced = torch.compile(miner, fullgraph=how == "compile", backend="aot_eager")
        traced(*arguments(1))
        given[0].requires_grad_()
        gradients = [torch.autograd.grad(f(*given)[0].sum(), given[0]) for f in (traced, miner)]
        torch.testing.assert_close(*gradients)
    else:
        traced = torch.export.export(miner, arguments(1)).module()
    torch.testing.assert_close(traced(*given), miner(*given))


@pytest.mark.parametrize("name", ["same", "different"])
def test_a_gpu_waits_at_most_once(emulated, name):
    index = copy.deepcopy(labelled(5000)[0]).to("cuda")
    queries, labels = clustered(40, 32, seed=1).cuda(), torch.arange(40, device="cuda") % 10
    index.search(queries, 10, **{name: {"label": labels}})
    trace = emulated.traced(lambda: index.search(queries, 10, **{name: {"label": labels}}))
    assert trace.launches and len(trace.synchronisations) <= 1, trace.synchronisations
