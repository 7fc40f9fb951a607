"""A collection that changes, and changes that fail."""

import copy
import io
import math
import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

import fjlt_torch as ft
from fjlt_torch import _buffers, _progress
from fjlt_torch._index import costs, maintenance
from fjlt_torch._index.calibration import audit
from fjlt_torch._index.ivf import build
from fjlt_torch._index.rows import store
from support import (
    all_distances,
    assert_within,
    bytes_allocated,
    clustered,
    uncalibrated,
    with_lists,
)


def test_ids(place, tmp_path):
    index = ft.Index(2, device=place.device)
    assert index.add(np.eye(10, 2)).tolist() == list(range(10))
    index.remove([0, 1])
    index.save(tmp_path / "index")
    for twin in (index, ft.load(tmp_path / "index", device=place.device)):
        assert twin.add([[5, 5], [6, 6]]).tolist() == [10, 11]
    with pytest.raises(ValueError, match="id 7 is already"):
        index.add([[8, 8], [9, 9]], [99, 7])
    assert (len(index), 7 in index, 99 in index, 0 in index, "7" in index) == (
        10,
        True,
        False,
        False,
        False,
    )
    index.add([7, 7], 2**62 + 1)
    assert index.search([7, 7], 1).ids.item() == 2**62 + 1
    assert index.stats().total_bytes < 10_000


def test_upsert_and_get(place):
    index = ft.Index(2, device=place.device)
    index.add([[0, 0], [1, 1]], [4, 8])
    index.upsert([[2, 2], [3, 3]], [8, 15])
    assert index.get([[15, 8], [4, 4]]).tolist() == [[[3, 3], [2, 2]], [[0, 0], [0, 0]]]
    assert index.search([1, 1], 4).ids.tolist() == [4, 8, 15, -1]


def test_ownership(place):
    rows, ids = np.eye(4, dtype=np.float32), np.arange(4)
    index = ft.Index(4, "cosine", device=place.device)
    returned = index.add(5 * rows, ids)
    query = rows[2] * 3
    rows[:], ids[:], returned[:], index.get([2])[:] = 9, 9, 9, 9
    assert [part.item() for part in index.search(query, 1, eps=0)] == [0, 2]
    assert query.tolist() == [0, 0, 3, 0]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda index: index.add([[0, 0], [0, math.nan]]), ValueError, "row 1 of vectors"),
        (lambda index: index.add([[math.inf, 0]]), ValueError, "row 0 of vectors"),
        (lambda index: index.add([[1e10, 0]]), ValueError, "stored as torch.float16"),
        (lambda index: index.add([[0, 0, 0]]), ValueError, "width 3"),
        (lambda index: index.add([[0, 0], [0]]), ValueError, "rectangular"),
        (lambda index: index.add(torch.ones(2, device="meta")), ValueError, "on meta"),
        (lambda index: index.add([[0, 0]], [-1]), ValueError, "negative"),
        (lambda index: index.add([[0, 0]], [5, 6]), ValueError, "2 ids for 1"),
        (lambda index: index.add([[0, 0]] * 2, [5, 5]), ValueError, "more than once"),
        (lambda index: index.add([[0, 0]], [1.5]), TypeError, "integers"),
        (lambda index: index.upsert([[0, math.nan]], [0]), ValueError, "row 0"),
        (lambda index: index.remove([0, 9]), KeyError, "id 9"),
        (lambda index: index.get([9]), KeyError, "id 9"),
        (lambda index: index.calibrate([[0, math.nan]]), ValueError, "row 0 of queries"),
    ],
)
def test_bad_changes_change_nothing(change, error, words):
    index = ft.Index(2, dtype=torch.float16)
    index.add([[1, 1], [2, 2]])
    with pytest.raises(error, match=words):
        change(index)
    assert index.search([0, 0], 3).ids.tolist() == [0, 1, -1]
    assert index.add([3, 3]).item() == 2


def test_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr(store, "MOST_ROWS", 5)
    with pytest.raises(ValueError, match="past the limit of 5"):
        ft.Index(1).add(torch.ones(6, 1))


@pytest.mark.parametrize("fault", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize(
    ("module", "name", "change"),
    [
        (_buffers, "allocate", lambda index: index.add(torch.ones(900, 8))),
        (store, "ascends", lambda index: index.add(torch.ones(1100, 8))),
        (store.Run, "sorting", lambda index: index.upsert(torch.ones(3, 8), [0, 1, 2])),
        (store, "allocate", lambda index: index.upsert(torch.ones(900, 8), range(900))),
        (store, "allocate", lambda index: index.remove(range(400))),
        (build, "lay_out", lambda index: index.build()),
    ],
)
def test_an_interrupted_change_leaves_the_old_state(monkeypatch, module, name, change, fault):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 400)
    rows, index = clustered(600, 8), ft.Index(8)
    uncalibrated(index)
    for part in rows.split(590):
        index.add(part)

    def fail(*_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises(fault):
        patch.setattr(module, name, fail)
        change(index)
    index.remove(index.add(rows[0]))
    assert len(index) == 600
    assert_within(with_lists(index).search(rows[:5], 600, eps=0), all_distances(rows[:5], rows))


def test_growth_is_linear_and_removal_frees_memory(monkeypatch):
    copied, fitted, allocate, fit = [], [], store.allocate, maintenance.built
    for module in (store, _buffers):
        monkeypatch.setattr(
            module, "allocate", lambda s, *a: copied.extend(s[:-1]) or allocate(s, *a)
        )
    monkeypatch.setattr(
        maintenance, "built", lambda view: fitted.append(view.store.live) or fit(view)
    )
    index, rows = ft.Index(32, seed=0), clustered(100_000, 32)
    uncalibrated(index)
    for step, part in enumerate(rows.split(100)):
        index.add(part)
        if step % 10 == 9:
            with_lists(index).search(rows[0], 1, eps=0)
    assert sum(copied) < 12 * len(rows)
    assert sum(fitted) < 16 * len(rows)
    assert index.stats().total_bytes < 1.8 * rows.nbytes
    index.remove(range(90_000))
    assert index.stats().total_bytes < 0.2 * rows.nbytes


def test_threads(tmp_path):
    rows, index, failures = clustered(4000, 16), ft.Index(16, seed=0), []
    index.add(rows[:400])

    def write(start):
        try:
            for ids in torch.arange(start, 4000, 2).split(20):
                index.add(rows[ids], ids)
        except Exception as error:
            failures.append(error)

    writers = [threading.Thread(target=write, args=(start,)) for start in (400, 401)]
    for writer in writers:
        writer.start()
    truth, busy = all_distances(rows[:20], rows), True
    while busy:
        busy = any(writer.is_alive() for writer in writers)
        index.save(tmp_path / "index")
        for source in (index, ft.load(tmp_path / "index")):
            distances, ids = source.search(rows[:20], 5, recall=0.9)
            torch.testing.assert_close(distances, truth.gather(1, ids).float())
    assert not failures
    assert torch.equal(ft.load(tmp_path / "index").get(range(4000)), rows)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_fork(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)  # The child must not enter the thread pool that this starts.
    rows, index = clustered(5000, 32), ft.Index(32, seed=0)
    index.add(rows)
    expected = index.build().search(rows[:600], 5).ids

    def search(queries):
        torch.set_num_threads(2)
        return index.search(np.stack(queries), 5).ids.tolist()

    loader = torch.utils.data.DataLoader(
        rows[:600].numpy(),
        300,
        num_workers=2,
        collate_fn=search,
        timeout=60,
        multiprocessing_context="fork",
    )
    assert [ids for batch in loader for ids in batch] == expected.tolist()


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_build_shows_progress_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(_progress, "DELAY", 0)
    index = ft.Index(8)
    index.add(clustered(5000, 8))
    index.build()
    assert ("building the index" in screen.getvalue()) == terminal


def test_readers_go_on_while_a_writer_refits(monkeypatch):
    rows, index = clustered(10_000, 16), ft.Index(16, seed=0)
    index.add(rows[:5000])
    before, fit = index.build().search(rows[-9:], 3, eps=0), maintenance.relisted
    started, read = threading.Event(), threading.Event()

    def slow_fit(*arguments):
        assert threading.current_thread() is writer
        started.set()
        assert read.wait(60)
        return fit(*arguments)

    monkeypatch.setattr(maintenance, "relisted", slow_fit)
    writer = threading.Thread(target=index.add, args=(rows[5000:],))
    writer.start()
    assert started.wait(60)
    assert torch.equal(index.search(rows[-9:], 3, eps=0).ids, before.ids)
    read.set()
    writer.join()
    assert index.stats().new_rows == 0
    assert index.search(rows[-9:], 1).ids.flatten().tolist() == list(range(9991, 10_000))


def test_a_refit_that_is_interrupted_takes_its_change_back(monkeypatch):
    rows, index = clustered(5000, 8), ft.Index(8, seed=0)
    index.add(rows)
    index.build()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(audit, "audited", mock.Mock(side_effect=KeyboardInterrupt))
        index.remove(range(1100))
    index.remove(4999)
    assert index.search(rows[:600], 1, eps=0).ids.flatten().tolist() == list(range(600))


@pytest.mark.parametrize("change", ["add", "remove", "upsert"])
def test_one_change_and_one_search_touch_few_rows(change):
    rows, index = clustered(30_001, 16), ft.Index(16, seed=0)
    index.add(rows[:-1])
    index.build().add(rows[-1])  # The buffers grow here, once in many adds.
    changes = {
        "add": lambda: index.add(rows[5]),
        "remove": lambda: index.remove(5),
        "upsert": lambda: index.upsert(rows[9], 5),
    }
    assert bytes_allocated(lambda: (changes[change](), index.search(rows[5], 3))) < 1000


def test_a_stream_that_drops_near_copies(place):
    rows = clustered(place.size(700, 20), 16).repeat(2, 1)[torch.randperm(place.size(1400, 40))]
    index = ft.Index(16, seed=0, device=place.device)
    for row in place.put(rows):
        if index.search(row, 1).distances > 1e-3:
            index.add(row)
    assert torch.equal(index.get(index.ids).cpu().unique(dim=0), rows.unique(dim=0))
    assert len(index) == len(rows) // 2


def test_rows_of_bytes_are_kept_as_bytes_until_one_is_not():
    rows, index = torch.randint(256, (5000, 64)).float(), ft.Index(64, seed=0)
    index.add(rows[:-1])
    index.build().add(rows[-1])
    assert index.stats().vector_bytes < 0.3 * rows.nbytes
    for odd in (0.5, -1.0, 256.0):
        twin = copy.deepcopy(index)
        twin.add(torch.full((64,), odd))
        expected = torch.cat([rows, torch.full((1, 64), odd)])
        assert torch.equal(twin.get(twin.ids), expected)
        assert_within(twin.search(expected[-3:], 4, eps=0), all_distances(expected[-3:], expected))


@pytest.mark.parametrize("form", [lambda row: row, lambda row: row[None].numpy()])
@pytest.mark.parametrize("odd", [0.0, 255.0, 0.5, -1.0, 255.5, 256.0, 1e30])
def test_rows_added_one_at_a_time_are_stored_as_a_batch_is(form, odd):
    rows = torch.randint(200, (1100, 3)).float()
    rows[7] = 0
    rows[1050, 1] = odd
    whole, streamed = ft.Index(3, seed=0), ft.Index(3, seed=0)
    whole.add(rows)
    assert [streamed.add(form(row)).tolist() for row in rows] == [[i] for i in range(1100)]
    assert torch.equal(streamed.get(range(1100)), rows)
    assert torch.equal(streamed.get_extra_state(), whole.get_extra_state())


@pytest.mark.parametrize("first", [1.0, 0.5], ids=["bytes", "floats"])
def test_a_bad_row_in_a_stream_changes_nothing(first):
    index = ft.Index(2)
    index.add(torch.full((2,), first), 5)
    for row, id, words in [
        ([1, math.nan], None, "nothing was added"),
        ([-math.inf, 1], None, "nothing was added"),
        ([1, 2], 5, "already in the index"),
        ([1, 2], -1, "must not be negative"),
        ([1, 2, 3], None, "have width 3"),
    ]:
        with pytest.raises(ValueError, match=words):
            index.add(torch.tensor(row, dtype=torch.float32), id)
    assert index.add(torch.ones(2), 2**63 - 1).tolist() == [2**63 - 1]
    with pytest.raises(ValueError, match="automatic ids would pass"):
        index.add(torch.ones(2))
    assert index.ids.tolist() == [5, 2**63 - 1]
