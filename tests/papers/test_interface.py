"""What the papers' indexes share with `Index`, and `explain`."""

import copy
import math
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._papers import base, tails
from support import all_distances

FAMILY = {
    "poisson": (ft.PoissonIndex, "l2"),
    "cube": (ft.CubeIndex, "l2"),
    "cube l1": (partial(ft.CubeIndex, metric="l1"), "l1"),
    "trace GF(p)": (partial(ft.TraceIndex, alphabet=256), "hamming"),
    "trace l1": (partial(ft.TraceIndex, alphabet=1000, metric="l1"), "l1"),
}
every_kind = pytest.mark.parametrize("kind", FAMILY)


def filled(kind, count=40, device="cpu", eps=1, **options):
    rows = torch.randint(200, (count, 6), device=device)
    index = FAMILY[kind][0](6, eps, seed=0, device=device, **options)
    index.add(rows, 100 + torch.arange(count))
    return index, rows


@every_kind
def test_every_backend(place, kind):
    index, rows = filled(kind, device=place.device, eps=place.size(1, 3))
    queries = rows[[3, 17]].clone()
    queries[1, 0] += 2
    distances, ids = index.search(queries, 1)
    assert ids.tolist() == [[103], [117]]
    assert distances.tolist() == [[0], [1 if FAMILY[kind][1] == "hamming" else 2]]


@every_kind
def test_shapes_padding_and_further_results(kind):
    assert FAMILY[kind][0](6, 1).search([1] * 6, 2).ids.tolist() == [-1, -1]
    index, rows = filled(kind)
    for shape in [(), (2, 5), (0,)]:
        queries = torch.randint(200, (*shape, 6))
        assert index.search(queries, 3).ids.shape == (*shape, 3)
        assert index.explain(queries).radius.shape[:-1] == shape
    distances, ids = index.search(rows[:4], 42)
    truth = all_distances(rows[:4], rows, FAMILY[kind][1]).float()
    torch.testing.assert_close(distances[:, :40], truth.sort().values)
    assert (ids[:, 40:] == -1).all()
    index.add([7] * 6)
    assert index.search([7] * 6).ids.item() == 140
    assert filled(kind, 1)[0].search([0] * 6, 2).ids.tolist() == [100, -1]


@every_kind
def test_saving_and_copying(kind, tmp_path):
    (index, _), queries = filled(kind), torch.randint(200, (9, 6))
    index.save(tmp_path / "index")
    empty = FAMILY[kind][0](6, 1)
    empty.load_state_dict(index.state_dict())
    for twin in (ft.load(tmp_path / "index"), copy.deepcopy(index).half().to("cpu"), empty):
        assert (type(twin), len(twin)) == (type(index), 40)
        torch.testing.assert_close(twin.explain(queries), index.explain(queries), equal_nan=True)


@pytest.mark.parametrize("kind", ["poisson", "trace l1"])
def test_explain_shows_a_binary_search(kind):
    (index, rows), queries = filled(kind, 300, eps=0.5), torch.randint(200, (30, 6))
    radius, handle, outcome = index.explain(queries)
    truth = all_distances(queries, rows, FAMILY[kind][1])
    success, failure = outcome == 1, outcome == 0
    assert success.any() and failure.any()
    assert (truth.gather(1, (handle - 100).clamp(min=0)) <= 1.5 * radius + 1e-3)[success].all()
    assert (truth.amin(1, keepdim=True) > radius)[failure].all()
    assert torch.equal(radius.isnan(), outcome < 0)
    assert torch.equal(handle < 0, outcome < 0)
    assert (radius.diff() < 0)[success[:, :-1] & (outcome[:, 1:] >= 0)].all()


def test_the_ball_shrinks():
    index = ft.CubeIndex(1, 0.5, seed=0)
    index.add(2.0 ** -torch.arange(100)[:, None])
    radius, handle, outcome = index.explain([0.0])
    assert (radius[1:] <= radius[:-1] / 2).all()
    assert (handle[-1], outcome[-1]) in ((99, 0), (99, 3))
    assert 2 < len(radius) < 30


def test_early_exit():
    index = ft.PoissonIndex(4, 0.5, seed=0)
    index.add(torch.cat([torch.randn(50, 4), torch.full((1, 4), 100.0)]))
    assert index.explain([[101] * 4, [1e5] * 4]).outcome.tolist() == [[3], [3]]


def test_a_query_outside_the_pruned_table_is_an_exception(monkeypatch):
    monkeypatch.setattr(tails, "separate", lambda *_: (2, 1.1))
    index, _ = filled("poisson", 300, eps=0.1)
    queries = torch.randint(200, (100, 6))
    outcome = index.explain(queries).outcome
    assert (outcome == 2).any()
    assert (outcome[:, 1:][outcome[:, :-1] == 2] == -1).all()
    assert (index.search(queries).ids >= 0).all()


def test_repetition_amplifies(monkeypatch):
    monkeypatch.setattr(tails, "separate", lambda *_: (12, 1.1))
    queries, rows = torch.randn(700, 6).tensor_split([200])
    rates = []
    for delta in (0.05, 1e-6):
        index = ft.PoissonIndex(6, 0.2, delta=delta, seed=0)
        index.add(rows)
        rates.append(
            (
                index.search(queries).distances[:, 0] > 1.2 * all_distances(queries, rows).amin(1)
            ).sum()
        )
    assert rates[1] < rates[0] / 3


def test_each_query_picks_its_own_structure(monkeypatch):
    monkeypatch.setattr(tails, "separate", lambda _, near, far, *__: (64, (near + far) / 2))
    index = ft.TraceIndex(64, 0.3125, seed=0)
    index.add(torch.rand(500, 64) < 0.5)
    assert len(index.search(torch.zeros(60, 64)).ids.unique()) > 1


def test_tables_that_are_let_go_come_back_the_same(monkeypatch):
    (index, _), queries = filled("trace l1"), torch.randint(200, (20, 6))
    expected = index.explain(queries)
    monkeypatch.setattr(base, "_KEPT_BYTES", 0)
    twin = copy.deepcopy(index)
    torch.testing.assert_close(twin.explain(queries), expected, equal_nan=True)
    assert len(twin._state.tables._tables) == 4


@pytest.mark.parametrize("family", [ft.PoissonIndex, ft.CubeIndex])
def test_values_that_are_not_finite(family):
    index = family(2, 1)
    index.add([[0, 0], [5, 5]])
    with pytest.raises(ValueError, match="row 1"):
        index.add([[1, 1], [math.nan, 0]])
    assert index.search([[math.inf, 0], [5, 4.9]]).ids.tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ft.PoissonIndex(8, 0), "eps"),
        (lambda: ft.PoissonIndex(8, 1, delta=1), "delta"),
        (lambda: ft.PoissonIndex(8, 1e-4), "GB"),
        (lambda: ft.PoissonIndex(8, 0.03), "codes of"),
        (lambda: ft.TraceIndex(100, 0.02), "traces of"),
        (lambda: ft.TraceIndex(60_000, 0.5, alphabet=60_000, metric="l1"), "GB"),
        (lambda: ft.CubeIndex(2, 1).add(torch.zeros(1, 2).expand(10**6, 2)), r"8,00\d.\d GB"),
        (lambda: ft.CubeIndex(2, 1, metric="ip"), "metric"),
        (lambda: ft.TraceIndex(2, 1, alphabet=3).add([0, 3]), "from 0 to 2"),
        (lambda: ft.TraceIndex(2, 1).search([0, 0.5]), "whole number"),
        (lambda: ft.TraceIndex(2, 1).search([0, 1, 1]), "width 3"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
