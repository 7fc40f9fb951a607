"""The failure rate of each of the papers' indexes, on planted instances and on real data."""

import math

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from benchmarks.papers import planted as planted_among_random
from fjlt_torch._papers import base, walk
from support import all_distances, clustered, digits, patches

DELTA, COUNT = 0.05, 300
KINDS = {
    "poisson": (ft.PoissonIndex, {}, "l2"),
    "cube": (ft.CubeIndex, {}, "l2"),
    "cube l1": (ft.CubeIndex, {"metric": "l1"}, "l1"),
    "trace": (ft.TraceIndex, {}, "hamming"),
    "trace GF(5)": (ft.TraceIndex, {"alphabet": 5}, "hamming"),
    "trace l1": (ft.TraceIndex, {"alphabet": 17, "metric": "l1"}, "l1"),
}


def planted(kind, eps, trial):
    """A query, one row at distance r, and the rest just past (1 + eps)·r."""
    _, options, metric = KINDS[kind]
    if "trace" not in kind:
        r, query = 10.0 ** (trial % 7 - 3), torch.randn(64)
        count = 5 * COUNT if kind == "poisson" else COUNT
        offsets = torch.nn.functional.normalize(torch.randn(count, 64), int(metric[1]))
        offsets[1:] *= 1.001 * (1 + eps)
        return r * query, (r * (query + offsets)).roll(trial + 1, 0)
    alphabet, r = options.get("alphabet", 2), (1, 3, 10, 25, 60)[trial % 5]
    sizes = torch.tensor([r] + [math.floor((1 + eps) * r) + 1] * (COUNT - 1))
    changed = torch.rand(COUNT, 128).argsort(1) < sizes[:, None]
    query = torch.randint(alphabet - (metric == "l1"), (128,))
    steps = changed if metric == "l1" else changed * torch.randint(1, alphabet, changed.shape)
    return query, ((query + steps) % alphabet).roll(trial + 1, 0)


def fails_more_than_delta(kind, eps, trials):
    family, options, metric = KINDS[kind]
    failures = 0
    for trial in range(trials):
        query, rows = planted(kind, eps, trial)
        index = family(len(query), eps, delta=DELTA, seed=trial, **options)
        index.add(rows)
        failures += (
            index.search(query).ids.item() != all_distances(query[None], rows, metric).argmin()
        )
        if failures > DELTA * trials:
            return True
    return False


@pytest.mark.parametrize("eps", [0.2, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_planted(kind, eps):
    assert not fails_more_than_delta(kind, eps, 21 if eps == 0.2 else 42)


@pytest.mark.parametrize("eps", [0.2, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_fails_if_the_prefixes_are_too_long(kind, eps, monkeypatch):
    reaches = base.PaperIndex._reaches
    monkeypatch.setattr(base.PaperIndex, "_reaches", lambda *given: 4 * reaches(*given))
    monkeypatch.setattr(
        base.PaperIndex,
        "_level_for",
        lambda *given, own=base.PaperIndex._level_for: own(*given) - 2,
    )
    assert fails_more_than_delta(kind, eps, 42)


def real(kind):
    _, options, metric = KINDS[kind]
    if "trace" not in kind:
        return patches(8, 16)[:1200]
    return digits() > 7 if not options else digits() // 4 if metric == "hamming" else digits()


@pytest.mark.parametrize("eps", [0.2, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_real_data(kind, eps):
    family, options, metric = KINDS[kind]
    queries, rows = real(kind).tensor_split([200])
    index = family(64, eps, delta=DELTA, seed=0, **options)
    index.add(rows)
    (distances, ids), truth = index.search(queries), all_distances(queries, rows, metric)
    torch.testing.assert_close(distances, truth.gather(1, ids).float())
    assert (distances[:, 0] > (1 + eps) * truth.amin(1)).float().mean() <= DELTA


@pytest.mark.parametrize("family", [ft.PoissonIndex, ft.CubeIndex])
def test_six_orders_of_magnitude_in_one_index(family):
    instances = [planted("poisson", 0.5, trial) for trial in range(7)]
    queries, rows = torch.stack([q for q, _ in instances]), torch.cat([r for _, r in instances])
    index = family(64, 0.5, delta=0.01, seed=0)
    index.add(rows)
    assert torch.equal(index.search(queries).ids[:, 0], all_distances(queries, rows).argmin(1))


@pytest.mark.parametrize("kind", ["poisson", "cube", "cube l1", "trace"])
def test_rows_examined_grow_slowly_and_explain_counts_them_all(kind, monkeypatch):
    family, options, metric = KINDS[kind]
    measured, previous, rescore, scan = [], [1], kernels.rescore, base.scan

    def counting(queries, rows, slots, k, pending=range(0), **rest):
        again = k == 1 and "known" in rest and previous[0] > 1  # The nearest sketches, now in full.
        measured.append(
            int((slots[:, again * previous[0] :] >= 0).sum()) + len(queries) * len(pending)
        )
        previous[0] = k
        return rescore(queries, rows, slots, k, pending=pending, **rest)

    def scanning(queries, store, *rest):
        with monkeypatch.context() as inner:
            inner.setattr(kernels, "rescore", rescore)
            measured.append(len(queries) * store.used)
            return scan(queries, store, *rest)

    monkeypatch.setattr(kernels, "rescore", counting)
    monkeypatch.setattr(base, "scan", scanning)
    examined = []
    for count in (4001, 64_001):
        rows, queries = planted_among_random(metric, count, 500)
        index = family(rows.shape[1], 1, seed=0, **options)
        index.add(rows)
        measured.clear()
        steps = index.explain(queries)
        assert steps.examined.sum() == sum(measured)
        examined.append(steps.examined.sum(1).double().mean())
        last = steps.handle.gather(1, (steps.outcome >= 0).sum(1, keepdim=True) - 1)[:100]
        truth = all_distances(queries[:100], rows, metric)
        assert (truth.gather(1, last)[:, 0] > 2 * truth.amin(1)).float().mean() <= DELTA
    assert examined[1] <= 16**0.6 * examined[0] and examined[1] < 64_001 / 20


def test_all_queries_at_once():
    """Every corner of a small cube is tried. One seed in twenty may have any query that fails."""
    cube = (torch.arange(2**12)[:, None] >> torch.arange(12) & 1).bool()
    rows = cube[torch.randperm(len(cube))[:24]]
    nearest = all_distances(cube, rows, "hamming").amin(1)

    def seeds_with_a_failure(**options):
        indexes = [ft.TraceIndex(12, 0.25, seed=seed, **options) for seed in range(20)]
        for index in indexes:
            index.add(rows)
        return sum(
            bool((index.search(cube).distances[:, 0] > 1.25 * nearest).any()) for index in indexes
        )

    assert seeds_with_a_failure(all_queries=True) <= 1
    assert seeds_with_a_failure() > 10


def test_a_false_failure_is_gone_back_on_and_steps_do_not_repeat():
    """KOR's noisy search: one structure a step, and all of them only at the last radius."""
    rows, queries = planted_among_random("hamming", 5000, 300)
    index = ft.TraceIndex(256, 1, delta=1e-4, seed=0)
    index.add(rows)
    radius, _, outcome = index.explain(queries)
    nearest = all_distances(queries, rows, "hamming").amin(1, keepdim=True)
    assert ((outcome == walk.FAILURE) & (radius >= nearest)).any()
    assert (index.search(queries).distances <= 2 * nearest).all()
    assert (outcome >= 0).sum(1).float().mean() <= index._plan(5000).structures + math.log2(256)


@pytest.mark.parametrize("eps", [0.2, 1])
@pytest.mark.parametrize("data", ["curve", "clusters", "patches", "noise"])
def test_the_embedded_index(data, eps):
    line = torch.rand(2500, 1) * 20
    rows = {
        "curve": lambda: 1e3 + torch.cat([line.sin(), line.cos(), line], 1) @ torch.randn(3, 600),
        "clusters": lambda: clustered(2500, 600),
        "patches": lambda: patches(24, 12)[:2500],
        "noise": lambda: torch.randn(2500, 600),
    }[data]()
    queries = rows[:400] + 0.1 * rows.std(0) * torch.randn_like(rows[:400])
    index = ft.intrinsic.EmbeddedIndex(rows.shape[1], eps, seed=0)
    for end in (1900, 2000, 2500):
        index.add(rows[400 + len(index) : end])
        (distances, ids), truth = index.search(queries, 3), all_distances(queries, rows[400:end])
        torch.testing.assert_close(distances, truth.gather(1, ids).float())
        assert (distances[:, 0] > (1 + eps) * truth.amin(1)).float().mean() <= DELTA
    assert index.width == min(rows.shape[1], ft.intrinsic.nn_preserving_dim(rows[400:], eps))
    assert index.width < rows.shape[1] / 4 or eps < 1
