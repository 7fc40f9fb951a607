"""The lemmas as seeded statistical tests, and the papers' table built literally."""

import math

import pytest
import torch
from scipy import stats

import fjlt_torch as ft
from fjlt_torch._convert.inputs import pack_bits, unpack_bits
from fjlt_torch._papers import bands, poisson, tables
from fjlt_torch._papers.field_tests import BitTests, FieldTests
from fjlt_torch._random import Draws


def test_a_random_line_is_a_linear_factor_approximation(monkeypatch):
    """Lemma 4, on its worst case: one near row, and all others at C·n times its distance."""
    monkeypatch.setattr(poisson, "_LINES", 1)
    count, factor, beyond = 50, 2.0, []
    for seed in range(600):
        rows = torch.nn.functional.normalize(torch.randn(count, 8))
        rows[1:] *= factor * count
        index = ft.PoissonIndex(8, 1, seed=seed)
        index.add(rows)
        start = index._start(torch.zeros(1, 8), index._plan(count))
        beyond.append(0 not in start.slots)
        assert start.lower_bounds <= 1
    assert 0.02 < sum(beyond) / len(beyond) <= 2 / (math.pi * factor)


def test_the_discretised_distance_is_poisson():
    k, rate = 8, 0.5
    ends = torch.randn(2, k, dtype=torch.float64) + 1000
    mean = rate * float((ends[0] - ends[1]).abs().sum())
    codes = torch.stack(
        [
            poisson.Process.draw(k, rate, Draws(seed), torch.device("cpu"))(ends)
            for seed in range(3000)
        ]
    )
    gaps = (codes[:, 0] - codes[:, 1]) % 64
    counts = gaps.minimum(64 - gaps).sum(1)
    edges = torch.tensor(stats.poisson.ppf([0.05, 0.2, 0.5, 0.8, 0.95], mean))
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
    traces = tests(rows)
    stated = (
        (prime - 1) / prime * (1 - (1 - 1 / (2 * radius)) ** distance) / (1 if prime == 2 else 2)
    )
    assert float(unpack_bits(traces[0] ^ traces[1]).float().mean()) == pytest.approx(
        stated, abs=4 * math.sqrt(stated / length)
    )
    if prime == 2:
        assert torch.equal(tests.trace_near(rows, rows.flip(0), traces.flip(0)), traces), (
            "the handle trick"
        )


@pytest.mark.parametrize("spiky", [False, True])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        (ft.PoissonIndex, {}),
        (ft.CubeIndex, {}),
        (ft.CubeIndex, {"metric": "l1"}),
        (ft.TraceIndex, {}),
        (ft.TraceIndex, {"alphabet": 5}),
        (ft.TraceIndex, {"alphabet": 40, "metric": "l1"}),
    ],
)
def test_sketches_differ_at_no_more_than_the_rate_that_the_promise_assumes(family, options, spiky):
    index = family(40, 1, seed=0, **options)
    reach = index._distance_at(0.15, 6)
    rows = torch.zeros(2, 40)
    if family is ft.TraceIndex:
        rows[1, : int(reach)] = 1
        rows = index._queries(
            rows.sum(1, keepdim=True) * torch.eye(40)[0] if spiky and "metric" in options else rows
        )
    else:
        rows[1] = torch.eye(40)[3] if spiky else torch.randn(40)
        rows = rows * reach / rows.norm(p=1 if options else 2) + 1e4
    sketches = torch.cat([index._sketch(rows, structure, 6) for structure in range(160)], 1)
    rate = float(unpack_bits(sketches[0] ^ sketches[1]).float().mean())
    assert rate <= 0.15 + 3 * math.sqrt(0.15 / (160 * 256))
    assert rate >= 0.135 or (spiky and options == {"metric": "l1"})


@pytest.mark.parametrize(("prefix", "count"), [(3, 4), (21, 10), (40, 64)])
def test_a_structure_misses_as_often_as_derived(prefix, count):
    rate, trials = bands.greatest_rate(prefix, count), 4000
    differences = pack_bits(torch.rand(trials, 256) < rate)
    picks = torch.rand(trials, count, 32).argsort()[..., :5]
    keys = unpack_bits(differences.gather(1, picks.flatten(1)).view(trials, count, 5))
    missed = keys[..., :prefix].any(2).all(1).float().mean()
    assert missed == pytest.approx(bands.MISS, abs=0.025)


@pytest.mark.parametrize("count", [4, 16, 64])
def test_all_the_coarser_levels_miss_less_than_one_more_level(count):
    """At each, a bit differs at most 0.6 times as often. There are at least two structures."""
    rate = bands.greatest_rate(bands.KEY_BITS, count)
    others = sum(
        bands.miss_chance(rate * 0.6**level, bands.KEY_BITS, count) ** 2 for level in range(1, 60)
    )
    assert others < bands.MISS**2
    assert tables.Plan.of(99, 1, math.log(0.999)).structures >= 2


def test_the_literal_table(place):
    """KOR's table has an entry for each of the 2**T traces. Here T is 8."""
    sketches = place.put(torch.randint(256, (100, 32), dtype=torch.uint8))
    table = (
        bands.Bands.empty(place.device)
        .grown(sketches[:60], 1, Draws(0))
        .grown(sketches[60:], 1, Draws(0))
    )
    entries = place.put(range(place.size(256, 24)), torch.uint8)
    same = torch.full_like(entries, 8, dtype=torch.int64)
    found = table.look_up(entries[:, None].repeat(1, 32), same, 10 * same, Draws(0))
    literal = [
        (sketches[:, table.picks[0, 0]] == entry).nonzero()[:, 0].tolist() for entry in entries
    ]
    assert [sorted(slot for slot in own if slot >= 0) for own in found.slots.tolist()] == literal
    assert 0 < sum(map(bool, literal)) < len(literal)
