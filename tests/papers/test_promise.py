"""The failure rate of each of the papers' indexes, on planted instances and on real data."""

import math

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._papers import base, cube, tails, trace
from support import all_distances, digits, patches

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


@pytest.fixture
def code_length(monkeypatch):
    """Cuts the codes to a share of their length."""

    def cut(share):
        separate, plan = tails.separate, cube.CubeIndex._plan

        def shorter(*arguments):
            length, threshold = separate(*arguments)
            return math.ceil(length * share), threshold

        def coarser(index, count):
            found = plan(index, count)
            return found._replace(cuts=found.cuts * share) if index.metric == "l1" else found

        monkeypatch.setattr(tails, "separate", shorter)
        monkeypatch.setattr(cube.CubeIndex, "_plan", coarser)
        monkeypatch.setattr(trace, "_levels", trace._levels.__wrapped__)

    return cut


@pytest.mark.parametrize("eps", [0.2, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_planted(kind, eps):
    assert not fails_more_than_delta(kind, eps, 21 if eps == 0.2 else 42)


@pytest.mark.parametrize("eps", [0.2, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_fails_with_a_tenth_of_the_code(kind, eps, code_length):
    code_length(0.1)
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


@pytest.mark.parametrize("kind", ["poisson", "cube", "trace"])
def test_true_distances_are_few(kind, monkeypatch):
    measured, nearest = [], base.PaperIndex._nearest

    def counting(index, built, queries, slots, k=1):
        measured.append(slots.numel())
        return nearest(index, built, queries, slots, k)

    monkeypatch.setattr(base.PaperIndex, "_nearest", counting)
    for count in (64, 4096):
        queries, rows = torch.randn(50 + count, 3 if kind == "cube" else 32).tensor_split([50])
        queries, rows = (queries > 0, rows > 0) if kind == "trace" else (queries, rows)
        index = KINDS[kind][0](rows.shape[1], 0.5, seed=0)
        index.add(rows)
        measured.clear()
        index.search(queries)
        assert 0 < sum(measured) / len(queries) <= 3 * math.log2(count)
