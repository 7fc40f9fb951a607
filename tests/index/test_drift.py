"""New rows enter the lists, the lists follow the rows, and the recall holds at every step."""

import copy
import itertools
import math
from unittest import mock

import numpy as np
import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from benchmarks.kinds import KINDS
from benchmarks.writes import training_batches
from fjlt_torch._index import costs, maintenance
from fjlt_torch._index.calibration import audit
from fjlt_torch._index.ivf.lists import lists_of_slots
from mixtures import Group
from support import all_distances, assert_within, built_once, clustered, patches, view_of

ROWS, STEP = 8192, 512
ASKED = [(10, 0.95), (1, 0.99), (10, 0.999), (32, 0.99), (1, 0.9)]
KINDS_OF_INDEX = [
    ("l2", None),
    ("cosine", None),
    ("ip", None),
    ("hamming", None),
    ("l2", 4),
    ("ip", 2),
]


@pytest.fixture(autouse=True)
def _no_build_comes_to_the_rescue(monkeypatch):
    monkeypatch.setattr(costs, "of_build", lambda *_: math.inf)


def assert_keeps_its_promise(index, queries, k, recall, when):
    """The truth comes from `knn`, which uses no lists."""
    rows = index.get(index.ids)
    if index.metric == "hamming":
        queries = torch.from_numpy(np.packbits(queries, axis=1))
    kth = ft.knn(queries, rows, k, index.metric).distances[:, -1:]
    slack = (
        1e-5 * kth.abs().mean() if index.bits else 1e-6 * kth.abs()
    )  # `get` rounds its rotation.
    found = index.search(queries, k, recall=recall).distances
    missed = float((found > kth + slack).float().mean())
    assert missed <= 1.25 * (1 - recall), (when, k, recall, missed)


def assert_sound(index):
    """Each row is listed once, within its list's radius, and under its nearest centre."""
    store, tables = view_of(index).store, view_of(index)
    main = tables.main
    own = main.table.own_slots()
    slots = store.live_slots()[store.live_slots() < main.end]
    listed = own[own >= 0]
    assert torch.equal(listed[store.alive()[listed]].sort().values, slots)
    homes, seconds = lists_of_slots(main.table, store.used)
    copies = main.table.slots[len(own) :]
    assert torch.equal(main.lists.homes[copies >= 0], homes[copies[copies >= 0]])
    assert (seconds != homes)[copies[copies >= 0]].all()
    entries = main.codec.entries(store, *padded(slots, homes, main))
    assert (entries.lengths[: len(slots)] <= 1.001 * main.lists.radii[homes[slots]]).all()
    if index.metric != "ip":
        gaps = all_distances(
            main.codec.points(store, slots), main.codec.centre_points(main.lists.centres)
        )
        assert (gaps.gather(1, homes[slots, None].long())[:, 0] <= 1.01 * gaps.amin(1)).all()


def padded(slots, homes, main):
    slots = torch.nn.functional.pad(slots, (0, -len(slots) % main.codec.block), value=-1)
    return slots, main.lists.centres, homes[slots]


def rotating(dim):
    """The whole cloud turns and moves a little at each step."""
    skew, shift = torch.randn(dim, dim), torch.randn(dim)
    turn = (skew - skew.T) * 0.04 / dim**0.5
    return lambda step, count: (
        clustered(count, dim, seed=int(torch.randint(10**6, ())), clusters=100)
        @ torch.matrix_exp(step * turn)
        + 0.1 * step * shift
    )


def by_first_coordinate(dim):
    rows = clustered(60_000, dim, clusters=100)
    rows = rows[rows[:, 0].argsort()]
    return lambda step, count: (
        rows[(ROWS + step * STEP) * 2 - torch.randint(2 * ROWS if not step else 2 * STEP, (count,))]
        + 0.3 * torch.randn(count, dim)
    )


def from_elsewhere(dim):
    """After the build, the rows lie on other axes, in more dimensions, at another scale and place."""
    basis, offset = 0.4 * torch.randn(30, dim), 2 * torch.randn(dim)
    return lambda step, count: (
        torch.randn(count, 30) @ basis + offset if step else clustered(count, dim, latent=6)
    )


def in_a_plane(dim):
    return lambda step, count: (torch.rand(count, 2) + 0.03 * step) @ torch.eye(2, dim)


SOURCES = [rotating, by_first_coordinate, from_elsewhere, in_a_plane]


def run_stream(index, draw, steps, replaces, put=lambda x: x):
    """Checks each step on queries like its rows, and on another kind in turn."""
    index.add(put(draw(0, ROWS)))
    index.build()
    asked, kinds = itertools.cycle(ASKED), itertools.cycle(KINDS.items())
    for step in range(1, steps + 1):
        first = (step - 1) * STEP % ROWS if replaces else len(index)
        index.upsert(put(rows := draw(step, STEP)), range(first, first + STEP))
        queries, (name, make) = draw(step, 1000), next(kinds)
        assert_keeps_its_promise(index, put(queries), *next(asked), step)
        assert_keeps_its_promise(
            index, put(make(queries, rows.repeat(2, 1))), *next(asked), (step, name)
        )
    assert index.stats().new_rows < 2 * costs.FEWEST_RELISTED
    assert_sound(index)


@pytest.mark.parametrize("replaces", [False, True], ids=["growing", "turning over"])
@pytest.mark.parametrize("source", SOURCES)
def test_recall_holds_at_every_step(source, replaces):
    index = ft.Index(64, seed=0)
    run_stream(index, source(64), 22, replaces)
    sizes = view_of(index).main.lists.sizes
    assert 0.8 < len(sizes) / (len(index) // 96) < 1.25 and sizes.max() < 10 * 96


@pytest.mark.parametrize(("metric", "bits"), KINDS_OF_INDEX[1:])
@pytest.mark.parametrize("source", [rotating, from_elsewhere])
def test_every_kind_of_index_follows_a_full_turnover(source, metric, bits):
    put = (lambda x: x > 0) if metric == "hamming" else (lambda x: x)
    run_stream(ft.Index(64, metric, bits=bits, seed=0), source(64), 18, True, put)


def test_a_memory_bank_of_an_encoder_in_training():
    batches = training_batches(patches(16, 5), 64, 250)
    index = ft.Index(64, "cosine", seed=0)
    index.add(torch.cat([next(batches) for _ in range(36)]))
    index.build()
    for step, asked in zip(range(24), itertools.cycle(ASKED)):
        batch = torch.cat([next(batches) for _ in range(4)])
        assert_keeps_its_promise(index, batch, *asked, step)
        index.upsert(batch, range(step % 9 * 1000, step % 9 * 1000 + 1000))
    assert view_of(index).wear.changed > 2 * len(index)
    assert index.explain(batch, 10, recall=0.95).scanned.float().mean() < len(index) / 2


def test_a_small_group_from_elsewhere_among_ordinary_rows():
    draw = from_elsewhere(96)
    index = built_once(clustered(30_000, 96, latent=6))
    index.add(torch.cat([clustered(1300, 96, seed=1, latent=6), draw(1, 300)]))
    assert index.stats().new_rows == 0
    for asked in ASKED:
        assert_keeps_its_promise(index, draw(1, 1000), *asked, "")


@pytest.mark.parametrize(("metric", "bits"), KINDS_OF_INDEX)
def test_exact_search_after_rows_enter_and_lists_split(place, monkeypatch, metric, bits):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 300)
    monkeypatch.setattr(costs, "FEWEST_RELISTED", 100)
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    monkeypatch.setattr(audit, "QUERIES", 8)
    rows = clustered(1500, 32) + torch.arange(1500)[:, None] / 100
    rows = rows > rows.mean(0) if metric == "hamming" else rows
    index = built_once(rows[:600], metric, bits=bits).to(place.device)
    for first in range(600, 1500, 300):
        index.upsert(place.put(rows[first : first + 300]), range(first - 200, first + 100))
        index.remove(range(first - 600, first - 450))
    assert index.stats().new_rows == 0 and view_of(index).wear.changed
    queries, store = rows[::150].contiguous(), view_of(index).store
    found = index.search(place.put(queries), 10, eps=0)
    stored = store.take(store.find(index.ids)) if bits else rows[place_of(index.ids.cpu())]
    truth = all_distances(
        store.transformed(place.put(queries)) if bits else queries, stored, metric
    )
    assert_within((found.distances, torch.searchsorted(index.ids, found.ids)), truth)
    assert_sound(index.to("cpu"))


def place_of(ids):
    """The row that each id of the test above was given last."""
    return ids + 200 * (ids >= 400)


def test_an_audit_raises_the_effort_where_the_rule_falls_short():
    index = built_once(clustered(ROWS, 32))
    model = view_of(index).calibration
    queries = clustered(200, 32, seed=1)
    before = index.explain(queries, 10).lists.float().mean()
    # As if the calibration's queries had been easier.
    vars(model)["shortfalls"] = tuple(each - 1 for each in model.shortfalls)
    index.add(clustered(1100, 32, seed=2))
    assert 0.6 < view_of(index).calibration.drift.margin < 1.2
    twin = copy.deepcopy(index)
    assert twin.explain(queries, 10).lists.float().mean() > 1.5 * before
    assert view_of(twin.build()).calibration.drift.margin == 0


def test_searches_pay_for_a_build(monkeypatch):
    monkeypatch.undo()
    index, queries = ft.Index(32, seed=0), clustered(2000, 32, seed=1)
    index.add(clustered(20_000, 32))
    lists = []
    for _ in range(40):
        index.search(queries, 10)
        lists.append(index.stats().cells)
    assert lists[:2] == [0, 0] and lists[-1] > 0
    index.add(clustered(900, 32, seed=2))
    assert index.stats().new_rows == 900
    with mock.patch.object(maintenance, "built", side_effect=AssertionError):
        for _ in range(40):
            index.search(queries, 10)
    assert index.stats().new_rows == 0


def test_build_leaves_the_index_as_a_new_one_would_be():
    rows = clustered(12_000, 32)
    index = built_once(rows[:ROWS])
    for part in rows[ROWS:].split(700):
        index.add(part)
    assert torch.equal(index.build().get_extra_state(), built_once(rows).get_extra_state())
    with mock.patch.object(kernels, "assign", side_effect=AssertionError):
        index.build()


@pytest.mark.parametrize(
    ("seed", "dim", "rank", "apart"), [(2, 96, 16, 3), (4, 128, 24, 2), (100, 64, 16, 2)]
)
def test_a_turnover_to_other_clusters_on_other_axes(monkeypatch, seed, dim, rank, apart):
    """The new clusters start in one list each, and are split as they grow."""
    monkeypatch.undo()  # The shipped policy builds once on the way.
    torch.manual_seed(seed)
    old, new = (
        Group(0, apart * torch.randn(50, rank), torch.randn(rank, dim), torch.zeros(dim), 0.2)
        for _ in "on"
    )
    index = ft.Index(dim, seed=0)
    index.add(old.draw(20_000))
    index.build()
    for first in range(0, 20_000, 500):
        index.upsert(new.draw(500), range(first, first + 500))
        queries = new.draw(1000)
        for recall in (0.95, 0.99):
            assert_keeps_its_promise(index, queries, 10, recall, first)
