"""What the papers' indexes share with `Index`, and `explain`."""

import copy
import math
import pickle
import re
import warnings
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._papers import base, walk
from support import all_distances, view_of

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
    # One structure may miss a row, 36% of the time at most.
    within = (truth.amin(1, keepdim=True) <= radius) & (success | failure)
    assert (failure & within).sum() <= 0.36 * within.sum()
    assert torch.equal(radius.isnan(), outcome < 0)
    assert torch.equal(handle < 0, outcome < 0)
    assert (radius.diff() <= 0)[success[:, :-1] & (outcome[:, 1:] >= 0)].all()


def test_the_ball_shrinks():
    index = ft.CubeIndex(1, 0.5, seed=0)
    index.add(2.0 ** -torch.arange(100)[:, None])
    radius, handle, outcome = index.explain([0.0])
    assert (radius[2:] <= radius[1:-1] / 1.5)[outcome[1:-1] == 1].all()
    assert (handle[-1], outcome[-1]) in ((99, 0), (99, 1))
    assert 2 < len(radius) < 30


def test_early_exit():
    index = ft.PoissonIndex(4, 0.5, seed=0)
    index.add(torch.cat([torch.randn(50, 4), torch.full((1, 4), 100.0)]))
    assert index.explain([[101] * 4, [1e5] * 4]).outcome.tolist() == [[3], [3]]


@every_kind
def test_a_query_that_the_tables_cannot_settle_is_an_exception_and_exact(kind, monkeypatch):
    monkeypatch.setattr(walk, "_FEW", 4)
    (index, rows), queries = filled(kind, 300, eps=0.1), torch.randint(200, (100, 6))
    steps = index.explain(queries)
    excepted = steps.outcome == 2
    assert excepted.any() and (steps.examined[excepted] == 300).all()
    assert (steps.outcome[:, 1:][excepted[:, :-1]] == -1).all()
    nearest = all_distances(queries, rows, FAMILY[kind][1]).amin(1).float()
    torch.testing.assert_close(
        index.search(queries).distances[excepted.any(1), 0], nearest[excepted.any(1)]
    )


def test_steps_unpack_into_three_and_keep_what_was_examined():
    steps = filled("cube")[0].explain(torch.zeros(2, 6))
    assert len(steps) == 3 and steps.examined.shape == steps.radius.shape
    assert torch.equal(pickle.loads(pickle.dumps(steps)).examined, steps.examined)


def test_repetition_amplifies():
    queries, rows = torch.randn(3000, 3).tensor_split([2000])
    rates = []
    for delta in (0.9, 1e-6):
        index = ft.CubeIndex(3, 0.01, delta=delta, seed=0)
        index.add(rows)
        rates.append(
            (
                index.search(queries).distances[:, 0] > 1.01 * all_distances(queries, rows).amin(1)
            ).sum()
        )
    assert rates[1] == 0 < rates[0]


@every_kind
def test_tables_are_kept_and_added_to(kind, monkeypatch):
    """No row is sketched twice for one table, and the result is that of adding all at once."""
    (whole, rows), queries = filled(kind, 9000), torch.randint(200, (20, 6))
    expected = whole.explain(queries)
    index, sketched, sketch = FAMILY[kind][0](6, 1, seed=0), {}, base.PaperIndex._sketch

    def counting(index, some, *table):
        stored = some.untyped_storage().data_ptr() == view_of(index).store.vectors.data_ptr()
        sketched[table] = sketched.get(table, 0) + stored * len(some)
        return sketch(index, some, *table)

    monkeypatch.setattr(base.PaperIndex, "_sketch", counting)
    for ids in torch.arange(9000).split([2000, 1, 999, 6000]):
        index.add(rows[ids], 100 + ids)
        found = index.explain(queries)
    assert 8000 < max(sketched.values()) <= 9000
    torch.testing.assert_close(
        (*found, found.examined), (*expected, expected.examined), equal_nan=True
    )


def test_tables_that_do_not_fit_are_reported_with_the_eps_that_would(monkeypatch):
    monkeypatch.setattr(base, "memory_for_tables", lambda _: 14e6)
    rows = torch.randn(3000, 6)
    index = ft.CubeIndex(6, 0.1, seed=0)
    with pytest.warns(UserWarning, match="would fit") as caught:
        index.add(rows)
    named = float(re.findall(r"eps=(\S+) would fit", str(caught[0].message))[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ft.CubeIndex(6, named).add(rows)
    with pytest.warns(UserWarning, match="would fit"):
        ft.CubeIndex(6, named - 0.05).add(rows)
    queries = torch.randn(100, 6)
    assert (
        index.search(queries).distances[:, 0] > 1.1 * all_distances(queries, rows).amin(1)
    ).sum() <= 5
    with pytest.raises(ValueError, match="no eps would fit"):
        index.add(rows.repeat(100, 1))
    assert len(index) == 3000


def test_tables_that_are_let_go_come_back_the_same(monkeypatch):
    index = ft.CubeIndex(6, 1, seed=0)
    scales = 4.0 ** torch.arange(8)[:, None]
    index.add((scales * (3 + torch.randn(100, 8, 6))).flatten(0, 1))
    queries = scales * (3 + torch.randn(8, 6))
    expected = index.explain(queries)
    monkeypatch.setattr(base, "memory_for_tables", lambda _: 0.8e6 + 12 * 8 * 256 * 6)
    with pytest.warns(UserWarning, match="made again"):
        torch.testing.assert_close(copy.deepcopy(index).explain(queries), expected, equal_nan=True)


def test_the_embedded_index_is_an_index(place, tmp_path):
    index = ft.intrinsic.EmbeddedIndex(100, 1, seed=0, device=place.device)
    rows = place.put(torch.arange(50.0)[:, None] * torch.randn(100))
    assert index.search(rows[0], 2).ids.tolist() == [-1, -1]
    index.add(rows[:1], [7])
    assert index.search(rows[3], 2).ids.tolist() == [7, -1]
    index.add(rows[1:])
    index.save(tmp_path / "index")
    rows[4, 0] = math.nan
    for twin in (index, ft.load(tmp_path / "index", device=place.device), copy.deepcopy(index)):
        assert twin.search(rows[2:6].view(2, 2, 100)).ids.tolist() == [[[9], [10]], [[-1], [12]]]
        assert twin.width < 20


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
        (lambda: ft.TraceIndex(60_000, 0.5, alphabet=60_000, metric="l1"), "GB"),
        (lambda: ft.CubeIndex(2, 1).add(torch.zeros(1, 2).expand(10**9, 2)), "no eps would fit"),
        (lambda: ft.CubeIndex(2, 1, metric="ip"), "metric"),
        (lambda: ft.TraceIndex(2, 1, alphabet=3).add([0, 3]), "from 0 to 2"),
        (lambda: ft.TraceIndex(2, 1).search([0, 0.5]), "whole number"),
        (lambda: ft.TraceIndex(2, 1).search([0, 1, 1]), "width 3"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
