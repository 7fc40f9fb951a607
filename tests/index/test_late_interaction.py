"""`SetIndex`'s string ids and attributes, and `search_sets` against a loop over the sets."""

import functools
import math
import pickle

import pytest
import torch
from torch.nn.functional import normalize

import fjlt_kernels as kernels
import fjlt_torch as ft
from support import clustered

SIZES = [1 + i * 7 % 23 for i in range(30)]


def chamfer(queries, sets, metric):
    def one(query, points):
        return kernels.distance(query[:, None], points, metric).amin(1).sum()

    return torch.stack([torch.stack([one(query, points) for points in sets]) for query in queries])


def check(found, truth, k):
    expected = kernels.nearest_by_id(
        truth.float(), torch.arange(truth.shape[1]).where(truth < math.inf, -1), k
    )
    assert torch.equal(found.ids.cpu(), expected.ids)
    torch.testing.assert_close(found.distances.cpu(), expected.distances, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("metric", "options"),
    [("l2", {}), ("ip", {}), ("cosine", {}), ("ip", {"bits": 2}), ("hamming", {})],
)
def test_exact_with_ties_by_id(place, metric, options):
    points = clustered(sum(SIZES) + 12, 16)
    points, asked = (points > 0 if metric == "hamming" else points).tensor_split([-12])
    index = ft.SetIndex(16, metric, seed=0, device=place.device, **options)
    sets = list(points.split(SIZES))
    index.add(list(map(place.put, sets[::-1])), range(29, -1, -1))
    index.upsert([place.put(sets[3])], [20])
    queries = asked.split([1, 8, 3])
    found = index.search_sets(list(map(place.put, queries)), 33, eps=0)
    stored = [each.cpu() for each in index.get(range(30))]
    if metric == "hamming":
        as_bytes = ft.SetIndex(16, metric)
        queries = as_bytes.get(as_bytes.add(queries))
    check(found, chamfer(queries, stored, metric), 33)


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(1, 1e9, torch.float64), (1e25, 0, torch.float32), (1e-25, 0, torch.float32)],
)
def test_points_that_float32_sums_cannot_tell_apart(scale, offset, dtype):
    points, query = (clustered(sum(SIZES) + 4, 3).to(dtype) * scale + offset).tensor_split([-4])
    index = ft.SetIndex(3)
    index.add(points.split(SIZES))
    found, truth = index.search_sets(query, 3), chamfer([query], points.split(SIZES), "l2")[0]
    assert torch.equal(found.ids, truth.topk(3, largest=False).indices)


def test_padded_queries_filters_and_gradients(place):
    sets = clustered(sum(SIZES), 8).split(SIZES)
    index = ft.SetIndex(8, "cosine", device=place.device)
    names, numbers = [f"doc {i}" for i in range(30)], torch.arange(30)
    index.add(list(map(place.put, sets)), names, attributes={"year": numbers, "team": numbers % 3})
    index.remove("doc 7")
    padded, lengths = torch.randn(3, 5, 8), [5, 2, 4]
    padded[1, 2:], padded[2, 0, 0] = math.nan, math.nan
    queries = place.put(padded).clone().requires_grad_()
    found = index.search_sets(
        queries,
        4,
        lengths=lengths,
        where={"year": {"$gt": 4}},
        same={"team": [1, 2, 0]},
        exclude=["doc 10"],
    )
    plain = padded[:2].clone().requires_grad_()
    truth = chamfer([plain[0], plain[1, :2]], sets, "cosine")
    is_open = (
        (numbers > 4) & (numbers % 3 == torch.tensor([[1], [2]])) & (numbers != 7) & (numbers != 10)
    )
    truth = truth.where(is_open, math.inf)
    check(ft.Neighbours(found.distances[:2].detach(), found.ids[:2]), truth.detach(), 4)
    assert (found.ids[2] == -1).all()
    found.distances[:2].sum().backward()
    truth.topk(4, largest=False).values.sum().backward()
    torch.testing.assert_close(queries.grad[:2].cpu(), plain.grad)
    assert not queries.grad[2].any()


@functools.cache
def corpus(kind, metric, bits=None):
    """Sets of words from a few topics, or of noise. A rare word is in 5 or 40 sets, and far from others."""
    torch.manual_seed(0)
    sizes = (
        torch.randint(4, 30, (2000,))
        if kind != "uneven"
        else (1.5 ** (11 * torch.rand(2000))).long()
    )
    words, owners = clustered(3000, 32), torch.repeat_interleave(sizes)
    points = words[(torch.randint(3000, (2000,))[owners] + torch.randint(60, owners.shape)) % 3000]
    points = (
        normalize(points)
        + 0.08 * torch.randn(len(owners), 32)
        + 0.05 * torch.randn(2000, 32)[owners]
    )
    sets = list((torch.randn_like(points) if kind == "noise" else points).split(sizes.tolist()))
    queries = torch.stack([each[torch.randint(len(each), (6,))] for each in sets[:100]])
    if kind.startswith("rare"):
        distinct, each = (100, 5) if kind == "rare" else (20, 40)
        queries[:, 0] = 3 * normalize(torch.randn(distinct, 32)).repeat(100 // distinct, 1)
        for number in range(distinct * each):
            sets[100 + number][0] = queries[number % distinct, 0] + 0.02 * torch.randn(32)
    index = ft.SetIndex(32, metric, seed=0, bits=bits)
    index.add(sets[100:], attributes={"part": torch.arange(1900) % 3})
    return index.build(), queries


@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.parametrize(
    "case",
    [
        (kind, metric)
        for kind in ("topics", "uneven", "rare", "rare in many")
        for metric in ("ip", "l2")
    ]
    + [("noise", "cosine"), ("topics", "cosine", 2)],
    ids=str,
)
def test_the_recall_counts_sets(case, recall):
    index, queries = corpus(*case)
    for options in {}, {"where": {"part": {"$ne": 0}}}:
        truth = index.search_sets(queries, 10, eps=0, **options).ids
        found = index.search_sets(queries, 10, recall=recall, **options).ids
        assert (found[:, :, None] == truth[:, None]).any(2).float().mean() >= recall


def test_most_sets_are_not_scored_and_new_ones_are_found(fast_place, monkeypatch):
    index, queries = corpus("topics", "ip")
    index, queries = (
        pickle.loads(pickle.dumps(index)).to(fast_place.device),
        fast_place.put(queries[:2]),
    )
    index.add([9 * queries[0]], [5000])
    scored, kernel = [], kernels.set_distances
    monkeypatch.setattr(
        kernels, "set_distances", lambda *a: scored.append(int((a[-1] >= 0).sum())) or kernel(*a)
    )
    found = index.search_sets(queries, 3, recall=0.9)
    assert found.ids[0, 0] == 5000 and sum(scored) < 0.3 * 2 * len(index)
    index.remove([5000, int(found.ids[1, 0])])
    assert not torch.isin(index.search_sets(queries, 3).ids, found.ids[:, 0]).any()


def test_string_ids_and_attributes(place, tmp_path):
    index, one = ft.SetIndex(1, device=place.device), place.put([[0.0], [1.0]])
    index.add(
        [one, one[:1] + 5, one + 9],
        ["", "b", "c"],
        attributes={"tags": [["x"], [], None], "n": [1, 2, 3]},
    )
    assert index.upsert([one + 20, one + 30], ["b", "d"], attributes={"n": 7}).tolist() == [1, 3]
    index.set_attributes(["c"], {"tags": [["x", "y"]]})
    with pytest.raises(ValueError, match="'c' is already"):
        index.add([one], ["c"])
    with pytest.raises(TypeError, match="string ids"):
        index.add([one])
    with pytest.raises(KeyError, match="'e'"):
        index.remove(["d", "e"])
    index.save(tmp_path / "sets")
    for each in index, ft.load(tmp_path / "sets", device=place.device):
        assert "" in each and "e" not in each and len(each) == 4
        found = each.search(place.put([0.0]), 3, where={"tags": "x"})
        assert each.keys(found.ids).tolist() == ["", "c", None]
        assert each.select({"n": 7}).tolist() == [1, 3]
        assert each.attributes(["b", "d"])["tags"].tolist() == [[], None]
        assert torch.equal(each.get("b")[0], one + 20)
        assert each.search_radius(
            place.put([9.0]), 99, allow=["b", "c"], different={"n": 7}
        ).ids.tolist() == [2]


def test_bad_queries_are_refused():
    index = ft.SetIndex(2)
    assert index.search_sets(torch.ones(1, 3, 2), 2).ids.tolist() == [[-1, -1]]
    index.add([torch.ones(3, 2)])
    assert index.search_sets([], 2).ids.shape == (0, 2)
    for queries, lengths, cause in (
        (torch.ones(2), None, "must be"),
        (torch.ones(1, 3, 4), None, "width"),
        (torch.ones(2, 3, 2), [1, 4], "length from 1"),
        (torch.ones(2, 3, 2), [1], "shape"),
        ([torch.ones(0, 2), torch.ones(1, 2)], None, "length from 1"),
    ):
        with pytest.raises(ValueError, match=cause):
            index.search_sets(queries, 1, lengths=lengths)
