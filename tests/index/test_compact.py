"""`Index(bits=)`: what it keeps, how near that is, and that it is the same index."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import fjlt_torch as ft
from fjlt_torch import _buffers
from support import HARD, all_distances, clustered, patches, python, recall_of, view_of, with_lists

# docs/large-data.md: the error over the distance to the centre, usually and at most.
USUAL = {8: 0.009, 4: 0.14, 2: 0.45, 1: 0.7}
MOST = {8: 0.02, 4: 0.3, 2: 0.8, 1: 2**0.5}  # Signs are always within a right angle.
each_bits = pytest.mark.parametrize("bits", [8, 4, 2, 1])


def compact(rows, metric="l2", bits=4, **options):
    index = ft.Index(rows.shape[1], metric, bits=bits, seed=0, **options)
    index.add(rows)
    return index


def assert_near(found, truth, eps=0.0, noise=2e-6):
    """Within 1 + eps of the decoded rows' distances, which float32's rotation blurs by `noise`."""
    distances, ids = found[0].cpu().double(), found[1].cpu()
    blur = noise * float(truth[truth.isfinite()].abs().max())
    best = truth.topk(ids.shape[1], largest=False).values
    assert (ids.sort(1).values.diff() > 0).all() and (ids >= 0).all()
    assert_close(distances, truth.gather(1, ids), rtol=0, atol=blur)
    assert (distances <= best + eps * best.abs() + blur).all()


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_every_call_answers_for_the_decoded_rows(place, tables, metric):
    rows, queries = place.put(clustered(200, 24)), place.put(clustered(3, 24, seed=1))
    index = tables(compact(rows[:150], metric, device=place.device))
    index.add(rows[150:])
    index.upsert(2 * rows[:2], [0, 1])
    index.remove([7])
    assert (index.get([0, 1]) - 2 * rows[:2]).norm() < 0.3 * (2 * rows[:2]).norm()
    truth = torch.full((3, 200), math.inf, dtype=torch.float64)
    truth[:, index.ids.cpu()] = all_distances(queries, index.get(index.ids), metric)
    assert_near(index.search(queries, 5, eps=0), truth)
    ordered = truth.flatten().sort().values
    ball = index.search_radius(queries, float(ordered[20:22].mean()))
    assert_close(ball.distances.sort().values.cpu(), ordered[:21].float(), rtol=1e-4, atol=1e-5)
    truth[:, 1::2] = math.inf
    assert_near(index.search(queries, 5, allow=range(0, 200, 2)), truth)


@each_bits
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_recall_and_eps_hold_when_rows_come_in_batches(metric, bits):
    rows = clustered(12_000, 48)
    index = ft.Index(48, metric, bits=bits, seed=0)
    for part in rows.split(1500):
        index.add(part)
    decoded = index.build().get(index.ids)
    for queries in (clustered(1000, 48, seed=1), 4 * torch.randn(1000, 48), rows[:1000]):
        truth = all_distances(queries, decoded, metric)
        for k, recall in ((1, 0.9), (10, 0.99)):
            assert 1 - recall_of(index.search(queries, k, recall=recall), truth) <= 1.25 * (
                1 - recall
            )
        eps = 0.2 * (metric != "ip")
        assert_near(index.search(queries, 10, eps=eps), truth, eps)
    assert index.stats().cells > 100


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("kind", HARD)
def test_exact_search_on_hard_rows(tables, kind, metric):
    queries, rows = HARD[kind](clustered(620, 20)).split([20, 600])
    index = tables(compact(rows, metric, 8 if kind < "p" else 2))
    store = view_of(index).store
    truth = all_distances(store.transformed(queries), store.take(slice(0, 600)), metric)
    best = truth.topk(4, largest=False).values.float()
    assert_close(
        index.search(queries, 4, eps=0).distances, best, rtol=1e-6, atol=1e-12 * (metric != "l2")
    )
    assert (
        (index.get(index.ids) - rows).double().norm(dim=1) <= 0.7 * rows.double().norm(dim=1)
    ).all()


@each_bits
def test_a_row_is_coded_once_and_as_near_as_the_docs_say(bits):
    """Later rows come from far away, and at another scale, in batches and one at a time."""
    index = ft.Index(64, bits=bits, seed=0)
    known = {}
    for offset, scale, sizes in [
        (0, 1, [3000, 3000]),
        (500, 1, [400]),
        (-90, 0.01, [1] * 30 + [2500]),
    ]:
        for size in sizes:
            rows = offset + scale * torch.randn(size, 64)
            ids = index.add(rows)
            errors = (index.get(ids) - rows).norm(dim=1) / (scale * 8)
            assert errors.max() <= MOST[bits] * 1.7
            assert (
                size == 1 or errors.mean() <= USUAL[bits] * 1.45
            )  # Its centre may be another row.
            known |= dict(zip(ids.tolist(), index.get(ids), strict=True))
        with_lists(index).search(rows[:9], 1)
        gone = list(known)[::3]
        index.remove(gone)
        known = {id: known[id] for id in known.keys() - gone}
        assert torch.equal(index.get(list(known)), torch.stack(list(known.values())))


@each_bits
def test_the_error_is_a_share_of_the_distance_to_the_centre_and_stats_reports_it(bits):
    rows = torch.cat([patches(8, 4)[:6000], 255 * torch.eye(64)])
    index = compact(rows, bits=bits)
    store = view_of(index).store
    errors = (index.get(index.ids) - rows).norm(dim=1)
    shares = errors / torch.cdist(
        store.transformed(rows).double(), store.packing.codebook.centres.double()
    ).amin(1).clamp(min=1)
    assert shares.mean() <= USUAL[bits] and shares.max() <= MOST[bits]
    stats = index.stats()
    assert stats.error == pytest.approx(float(errors.square().mean().sqrt()), rel=1e-3)
    assert stats.largest_error == pytest.approx(float(errors.max()), rel=1e-3)


def test_noise_shaping_finds_more_of_the_originals_neighbours(monkeypatch):
    rows, queries = clustered(5000, 96), clustered(500, 96, seed=1)
    truth = all_distances(queries, rows)
    shaped = recall_of(compact(rows, bits=2).search(queries, 10, eps=0), truth)
    monkeypatch.setattr("fjlt_torch._index.ivf.packing.rounding._MOST_SHAPED", 0)
    assert 1 - shaped < 0.85 * (
        1 - recall_of(compact(rows, bits=2).search(queries, 10, eps=0), truth)
    )


@pytest.mark.parametrize(
    ("metric", "bits", "ordered"), [("l2", 2, False), ("cosine", 2, True), ("ip", 8, True)]
)
def test_memory_and_the_file_are_within_the_limit(metric, bits, ordered):
    count, dim = 40_000, 128
    ids = torch.arange(count) if ordered else torch.randperm(count) * 2**40
    index = ft.Index(dim, metric, bits=bits, seed=0)
    for some in ids.split(4000):
        index.add(clustered(4000, dim, seed=int(some[0]) % 999), some)
    index.build().save(file := io.BytesIO())
    stats = index.stats()
    limit = count * (1.1 * dim * bits / 8 + 32) + stats.cells * (9 * dim + 100) + 40_000
    assert max(stats.total_bytes, file.tell()) <= limit
    assert stats.cells <= 3 * math.sqrt(count)
    assert torch.equal(view_of(index).store.find(ids), torch.arange(count, dtype=torch.int32))
    assert all(int(id) in index for id in ids[:99]) and 2**40 * count - 1 not in index


def test_the_peak_while_rows_arrive_is_the_index_and_one_batch():
    program = """
import torch, fjlt_torch as ft
from benchmarks.measuring import peak_memory
from fjlt_torch._index.ivf.packing import centres
centres._wanted = lambda rows: min(rows, 8)
index, batch = ft.Index(128, bits=8, seed=0), torch.randn(500, 128)
def fill():
    for _ in range(800):
        index.add(batch)
fill()
before = index.stats().total_bytes
print(peak_memory(fill, index.device)[1] / (index.stats().total_bytes - before))
"""
    assert float(python("-c", program).stdout) < 1.25


def test_a_buffer_that_grows_in_place_leaves_copies_and_old_versions_alone(monkeypatch):
    monkeypatch.setattr(_buffers, "LEAST_IN_PLACE", 0)
    rows = clustered(900, 16)
    index = compact(rows[:300])
    index.add(rows[300:400])
    start, twin, before = (
        view_of(index).store.vectors.data_ptr(),
        copy.deepcopy(index),
        index.get(range(400)),
    )
    index.add(rows[400:])
    twin.add(-rows[400:])
    index.remove([3])
    assert view_of(index).store.vectors.data_ptr() == start
    assert torch.equal(twin.get(range(400)), before)
    assert (index.get(range(400, 900)) + twin.get(range(400, 900))).norm() < 0.3 * rows.norm()


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_it_is_saved_copied_and_exported_without_another_rounding(metric, tmp_path):
    rows, queries = clustered(5000, 20), clustered(50, 20, seed=1)
    index = compact(rows[:4500], metric, 2)
    index.calibrate(queries)
    index.build().add(rows[4500:])
    index.remove([3, 4999])
    index.save(tmp_path / "index")
    blank = ft.Index(20, metric, bits=2, seed=9)
    blank.load_state_dict(index.state_dict())
    loaded = [ft.load(tmp_path / "index", mmap=mmap) for mmap in (False, True)]
    novel = 999 * torch.randn(20)  # It is the longest row, and has a direction of its own.
    for twin in (*loaded, blank, pickle.loads(pickle.dumps(index))):
        assert twin.stats()[-2:] == index.stats()[-2:] and twin.stats().cells
        assert torch.equal(twin.get(index.ids), index.get(index.ids))
        assert_close(twin.search(queries, 5, recall=0.9), index.search(queries, 5, recall=0.9))
        assert twin.search(twin.get(twin.add(novel)), 1, eps=0).ids.item() == 5000
    program = torch.export.export(index, (queries, 5), {"eps": 0})
    assert_close(program.module()(queries, 5, eps=0), index.search(queries, 5, eps=0))
    with pytest.raises(RuntimeError, match="bits"):
        ft.Index(20, metric, bits=4).load_state_dict(index.state_dict())


def test_rows_of_other_shards_keep_their_values_and_zero_rows_their_distance(tables):
    rows = clustered(600, 16) * (torch.arange(600)[:, None] % 3 > 0)
    index, decoded = ft.Index(16, "cosine", bits=4, seed=0), []
    for ids in torch.arange(600).split(300):
        shard = ft.Index(16, "cosine", bits=4, seed=0)
        decoded.append(shard.get(shard.add(rows[ids], ids)))
        index.merge(shard)
    assert torch.equal(index.get(range(600)), torch.cat(decoded))
    queries = torch.randn(50, 16)
    assert_near(
        tables(index).search(queries, 100, eps=0),
        all_distances(queries, torch.cat(decoded), "cosine"),
    )


def test_graphs_gradients_and_sets():
    rows = clustered(300, 16)
    index = compact(rows)
    decoded = index.get(index.ids)
    assert_near(index.knn_graph(3, eps=0), all_distances(decoded, decoded).fill_diagonal_(math.inf))
    query = torch.randn(16, requires_grad=True)
    distance, id = index.search(query, 1, eps=0)
    assert_close(torch.autograd.grad(distance, query)[0], (query - decoded[id[0]]) / distance)
    sets = ft.intrinsic.SetIndex(16, bits=8)
    sets.add(rows.split(10))
    assert sets.search(rows[25], 1).ids.item() == 2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"bits": 3}, "8, 4, 2"),
        ({"bits": 4, "dtype": torch.float16}, "no vectors are stored"),
        ({"bits": 4, "sketch_dim": 8}, "no table for sketch_dim"),
        ({"bits": 4, "metric": "hamming"}, "one bit a coordinate"),
    ],
)
def test_what_does_not_go_with_bits_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        ft.Index(16, **options)


def test_bad_rows_add_nothing():
    index = compact(clustered(200, 16))
    before = index.stats()
    for bad, reason in ((math.nan, "NaN"), (3e38, "too large")):
        with pytest.raises(ValueError, match=reason):
            index.add(torch.full((300, 16), bad))
    assert index.stats() == before
    assert (index.search(torch.full((16,), math.inf), 2).ids == -1).all()


def test_a_file_is_coded_as_precisely_as_an_array(tmp_path, monkeypatch):
    monkeypatch.setattr("fjlt_torch._convert.sources.PIECE", 2**15)
    rows = clustered(20_000, 32, clusters=200)
    np.save(tmp_path / "rows.npy", rows.numpy())
    errors = []
    for given in (rows, ft.read_vectors(tmp_path / "rows.npy")):
        index = ft.Index(32, bits=2, seed=0)
        errors.append((index.get(index.add(given)) - rows).norm())
    assert errors[1] < 1.03 * errors[0]
