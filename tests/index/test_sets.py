"""The methods that `SetIndex` shares with `Index`, against brute force."""

import math

import pytest
import torch

import fjlt_torch as ft
from support import all_distances, best_of, bytes_allocated, clustered

SIZES = [1 + i * 7 % 23 for i in range(60)]
IDS = torch.arange(60).flip(0) * 3


@pytest.fixture
def filled(place):
    sets = clustered(sum(SIZES), 8).split(SIZES)
    index = ft.SetIndex(8, seed=0, device=place.device)
    index.add([place.put(each) for each in sets], IDS)
    queries = clustered(6, 8, seed=1)
    truth = torch.stack([all_distances(queries, each).amin(1) for each in sets], 1)
    return index, sets, place.put(queries), truth


@pytest.mark.parametrize("form", ["ids", "mask", "ids for each", "mask for each"])
@pytest.mark.parametrize("name", ["allow", "exclude"])
def test_filters_name_sets(filled, form, name):
    index, _, queries, truth = filled
    mask = torch.rand(6 if "each" in form else 1, 200) < 0.4
    given = mask if "mask" in form else [[*row.nonzero()[:, 0].tolist(), 2**50] for row in mask]
    given = {name: given if "each" in form else given[0]}
    truth = truth.masked_fill(mask[:, IDS] == (name == "exclude"), math.inf)
    assert torch.equal(
        index.search(queries, 45, **given).ids.cpu(), best_of(truth, IDS, 45, math.inf)[1]
    )

    distances, ids = best_of(truth.masked_fill(truth > 12, math.inf), IDS, 60, math.inf)
    ball = index.search_radius(queries, 12, **given)
    assert len(ball.ids) > 20 and torch.equal(ball.ids.cpu(), ids[ids >= 0])
    assert torch.equal(ball.offsets.diff().cpu(), (ids >= 0).sum(1))
    torch.testing.assert_close(ball.distances.cpu(), distances[ids >= 0].float())


def test_upsert_replaces_whole_sets_or_nothing(filled):
    index, sets, queries, _ = filled
    assert torch.equal(index.ids.cpu(), IDS.flip(0)) and index.device == queries.device
    with pytest.raises(ValueError, match="NaN"):
        index.upsert([queries[:1], queries * math.nan], IDS[:2])
    torch.testing.assert_close(index.get(IDS[:3]), list(sets[:3]), check_device=False)
    index.upsert([queries[:2], queries[2:]], [IDS[3], 1000])
    torch.testing.assert_close(index.get([1000, IDS[3]]), [queries[2:], queries[:2]])
    assert (len(index), index.stats().rows) == (61, sum(SIZES) - SIZES[3] + 6)
    assert index.search(queries, 1).ids[:, 0].tolist() == [IDS[3]] * 2 + [1000] * 4
    for missing in (1, -1, 2**50):
        with pytest.raises(KeyError, match=str(missing)):
            index.get([0, missing])


def test_build_calibrate_and_explain():
    index = ft.SetIndex(16, seed=0)
    index.add(clustered(9000, 16).split(9))
    queries = clustered(300, 16, seed=1)
    assert index.build().stats().cells > 0
    index.calibrate(queries)
    near, exact = index.explain(queries, 3, recall=0.9), index.explain(queries, 3)
    assert near.route == "scan the nearest lists"
    assert (near.rescored >= 12).all() and near.scanned.sum() < exact.scanned.sum()


def test_distances_carry_gradients():
    index, queries = ft.SetIndex(2), torch.zeros(1, 2, requires_grad=True)
    index.add([[[9, 9], [3, 4]], [[0, -1]]])
    for distances in (
        index.search(queries, 3).distances[:, :2],
        index.search_radius(queries, 6).distances,
    ):
        (gradient,) = torch.autograd.grad(distances.sum(), queries)
        torch.testing.assert_close(gradient, torch.tensor([[-0.6, 0.2]]))


def test_get_reads_only_its_own_sets():
    index = ft.SetIndex(1)
    index.add(torch.arange(200_000.0).view(-1, 100, 1))
    assert torch.equal(index.get(7)[0], torch.arange(700.0, 800)[:, None])
    assert bytes_allocated(lambda: index.get([7, 1999])) < 100_000


def test_strings_and_long_ranges_are_refused_at_once():
    index = ft.SetIndex(1)
    index.add([[[0]], [[1]]])
    with pytest.raises(TypeError, match="has integer ids"):
        index.add([[[2]]], ["a"])
    for call in (index.get, index.remove):
        with pytest.raises(KeyError, match="id 2"):
            call(range(10**15))
    assert len(index) == 2
