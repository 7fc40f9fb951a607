"""A collection that changes, and changes that fail."""

import io
import math
import threading
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import torch
from hypothesis import settings, stateful
from hypothesis import strategies as st

import fjlt_torch as ft
from fjlt_torch._index import dense, progress, store
from fjlt_torch._index.base import bytes_held
from support import all_distances, assert_within, clustered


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
    assert bytes_held(index._state) < 10_000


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
        (store, "allocate", lambda index: index.add(torch.ones(900, 8))),
        (store, "_sorted_run", lambda index: index.add(torch.ones(3, 8))),
        (store, "_sorted_run", lambda index: index.upsert(torch.ones(3, 8), [0, 1, 2])),
        (store, "allocate", lambda index: index.remove(range(400))),
        (dense, "lay_out", lambda index: index.search(torch.ones(8), 1)),
    ],
)
def test_an_interrupted_change_leaves_the_old_state(monkeypatch, module, name, change, fault):
    rows, index = clustered(600, 8), ft.Index(8)
    for part in rows.split(590):
        index.add(part)

    def fail(*_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises(fault):
        patch.setattr(module, name, fail)
        change(index)
    assert len(index) == 600
    assert_within(index.search(rows[:5], 600, eps=0), all_distances(rows[:5], rows))


def test_growth_is_linear_and_removal_frees_memory(monkeypatch):
    copied, fitted, allocate, fit = [], [], store.allocate, dense.DenseSegment.fit
    monkeypatch.setattr(store, "allocate", lambda s, *a: copied.append(s[0]) or allocate(s, *a))
    monkeypatch.setattr(
        dense.DenseSegment, "fit", lambda s, r, *a: fitted.append(len(r)) or fit(s, r, *a)
    )
    index, rows = ft.Index(32, seed=0), clustered(100_000, 32)
    for step, part in enumerate(rows.split(100)):
        index.add(part)
        if step % 10 == 9:
            index.search(rows[0], 1, eps=0)
    assert sum(copied) < 12 * len(rows)
    assert sum(fitted) < 16 * len(rows)
    assert bytes_held(index._state) < 1.8 * rows.nbytes
    index.remove(range(90_000))
    assert bytes_held(index._state) < 0.2 * rows.nbytes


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
    expected = index.search(rows[:600], 5).ids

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
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "DELAY", 0)
    index = ft.Index(8)
    index.add(clustered(2000, 8))
    index.search(torch.ones(8), 1)
    assert ("building the index" in screen.getvalue()) == terminal


class Collection(stateful.RuleBasedStateMachine):
    """An index beside a dictionary."""

    @stateful.initialize(metric=st.sampled_from(["l2", "cosine", "ip", "hamming"]))
    def start(self, metric):
        self.metric, self.index, self.known = metric, ft.Index(10, metric, seed=0), {}

    def rows(self, count, seed):
        rows = clustered(count, 10, seed).round()
        return rows > 0 if self.metric == "hamming" else rows

    @stateful.rule(count=st.sampled_from([0, 1, 7, 500]), seed=st.integers(0, 3))
    def add(self, count, seed):
        rows = self.rows(count, seed)
        ids = self.index.add(rows).tolist()
        assert not self.known.keys() & ids
        self.known |= dict(zip(ids, rows, strict=True))

    @stateful.rule(ids=st.lists(st.integers(0, 600), unique=True), seed=st.integers(0, 3))
    def upsert(self, ids, seed):
        rows = self.rows(len(ids), seed)
        self.index.upsert(rows, ids)
        self.known |= dict(zip(ids, rows, strict=True))

    @stateful.rule(step=st.sampled_from([1, 2, 30, 1000]))
    def remove(self, step):
        ids = list(self.known)[::step]
        self.index.remove(ids)
        self.known = {id: self.known[id] for id in self.known.keys() - ids}

    @stateful.rule(mmap=st.booleans())
    def save(self, mmap):
        with TemporaryDirectory() as folder:
            self.index.save(Path(folder, "index"))
            self.index = ft.load(Path(folder, "index"), mmap=mmap)

    @stateful.rule()
    def copy(self):
        state, self.index = self.index.state_dict(), ft.Index(10, self.metric)
        self.index.load_state_dict(state)

    @stateful.precondition(lambda self: self.known)
    @stateful.rule(k=st.sampled_from([1, 4, 50]))
    def search(self, k):
        ids, queries = torch.tensor(sorted(self.known)), self.rows(9, 7)
        truth = all_distances(
            queries, torch.stack([self.known[i] for i in ids.tolist()]), self.metric
        )
        k = min(k, len(ids))
        for promise in ({"eps": 0}, {"recall": 0.9}):
            distances, found = self.index.search(queries, k, **promise)
            assert torch.isin(found, ids).all()
            places = torch.searchsorted(ids, found)
            if "recall" in promise:  # Any rows will do, in order and at their true distances.
                truth = torch.full_like(truth, math.inf).scatter(1, places, truth.gather(1, places))
            assert_within((distances, places), truth)

    @stateful.invariant()
    def counts_agree(self):
        assert len(self.index) == len(self.known)


TestCollection = Collection.TestCase
TestCollection.settings = settings(
    max_examples=40, stateful_step_count=20, derandomize=True, deadline=None, database=None
)
