"""The lemmas as seeded statistical tests, and the papers' tables built literally."""

import itertools
import math

import pytest
import torch
from scipy import stats

import fjlt_torch as ft
from fjlt_kernels import code_distance
from fjlt_torch._index.inputs import pack_bits, unpack_bits
from fjlt_torch._papers import base, tails, trace
from fjlt_torch._papers.field_tests import BitTests, FieldTests
from fjlt_torch._papers.poisson import Process
from fjlt_torch._random import Draws


def test_a_random_line_is_a_linear_factor_approximation():
    """Lemma 4, on its worst case: one near row, and all others at C·n times its distance."""
    count, factor, beyond = 50, 2.0, []
    plan = ft.PoissonIndex(8, 1)._plan(count)._replace(lines=1)
    for seed in range(600):
        rows = torch.nn.functional.normalize(torch.randn(count, 8))
        rows[1:] *= factor * count
        index = ft.PoissonIndex(8, 1, seed=seed)
        index.add(rows)
        built = base.Built(index._state.store, plan)
        beyond.append(int(index._start(built, torch.zeros(1, 8), 0)[1]) != 0)
    assert 0.1 < sum(beyond) / len(beyond) <= 2 / (math.pi * factor)


def test_the_discretised_distance_is_poisson():
    k, rate = 8, 1.5
    ends = torch.randn(2, k, dtype=torch.float64) + 1000
    mean = rate * float((ends[0] - ends[1]).abs().sum())
    processes = (Process.draw(k, rate, Draws(seed), torch.device("cpu")) for seed in range(3000))
    counts = torch.stack([code_distance(*process(ends), "counts").sum() for process in processes])
    edges = torch.tensor(stats.poisson.ppf([0.05, 0.2, 0.4, 0.6, 0.8, 0.95], mean))
    expected = torch.tensor([0, *stats.poisson.cdf(edges, mean), 1]).diff() * len(counts)
    assert stats.chisquare(torch.bincount(torch.bucketize(counts, edges)), expected).pvalue > 0.01


@pytest.mark.parametrize("distance", [1, 16, 40])
@pytest.mark.parametrize(("kind", "prime"), [("bits", 2), ("unary", 2), (7, 7), (300, 251)])
def test_traces_differ_at_the_stated_rate(kind, prime, distance):
    length, radius, draws = 64_000, 16, Draws(distance)
    rows = torch.zeros(2, 48, dtype=torch.int64)
    rows[1, :distance] = 1
    if kind == "bits":
        tests, rows = BitTests.on_bytes(6, length, 5, draws), pack_bits(rows)
    elif kind == "unary":
        tests = BitTests.on_unary(2, 50, length, 5, draws)
        rows = torch.tensor([[30, 5], [30 - distance // 2, 5 + distance - distance // 2]])
    else:
        tests, rows = FieldTests.draw(48, kind, length, 5, draws), rows * (kind - 1)
    traces = tests.trace(rows)
    rate = code_distance(*traces, "bits" if prime == 2 else "symbols").sum() / length
    stated = (prime - 1) / prime * (1 - (1 - 1 / (2 * radius)) ** distance)
    assert float(rate) == pytest.approx(stated, abs=4 * math.sqrt(stated / length))
    assert torch.equal(tests.trace_near(rows, rows.flip(0), traces.flip(0)), traces), (
        "the handle trick"
    )


def test_the_literal_table_of_traces(place):
    """KOR's table has an entry for each of the 2**T traces: a row within the threshold, or none."""
    length, most = place.size(16, 8), 2
    index, rows = (
        ft.TraceIndex(24, 1, seed=0, device=place.device),
        place.put(torch.rand(5, 24) < 0.5),
    )
    index.add(rows)
    tests, table = index._structure(index._ready().tables, 0, 3 * trace.STRUCTURES)
    table = table._replace(codes=table.codes[:, : length // 8].contiguous())
    literal = {}
    for row, bits in enumerate(unpack_bits(tests.trace(pack_bits(rows)))[:, :length].tolist()):
        for flips in range(most + 1):
            for places in itertools.combinations(range(length), flips):
                entry = tuple(bit ^ (i in places) for i, bit in enumerate(bits))
                literal[entry] = min(literal.get(entry, (math.inf,)), (flips, row))
    entries = list(itertools.product([0, 1], repeat=length))
    found = base.look_up(
        table, pack_bits(place.put(entries)), place.put([most] * len(entries)), "bits"
    )
    assert found[1][:, 0].tolist() == [literal.get(entry, (0, -1))[1] for entry in entries]
    assert 0 < len(literal) < len(entries)


def test_the_literal_table_of_counts(place, monkeypatch):
    """§3.4's table has an entry for each integer point of the ball (12) around the handle."""
    k, eps = place.size(3, 2), 0.5
    monkeypatch.setattr(tails, "separate", lambda *_: (k, 1 + eps / 2))
    index, rows = (
        ft.PoissonIndex(5, eps, seed=0, device=place.device),
        place.put(torch.randn(12, 5)),
    )
    index.add(rows)
    built = index._ready().tables
    process, table = index._level(built, 0, 0)
    codes = process(index._project(built, rows, 0)).cpu()
    points = (codes - codes[0]).view(torch.int8).tolist()  # T(Φp), with the handle at the origin
    radius = int(2 * k * (1 + 2 * eps))
    ball = [
        v
        for v in itertools.product(range(-radius, radius + 1), repeat=k)
        if sum(map(abs, v)) <= radius
    ]
    literal = [
        min(
            (sum(abs(a - b) for a, b in zip(v, point, strict=True)), row)
            for row, point in enumerate(points)
        )
        for v in ball
    ]
    asked = place.put((torch.tensor(ball) + codes[0]) % 256, torch.uint8)
    found = base.look_up(table, asked, place.put([radius] * len(ball)), "counts")
    assert torch.cat(found, 1).tolist() == [list(entry) for entry in literal]
    assert len({row for _, row in literal}) > 3
