"""Any sequence of an index's operations, beside a dictionary."""

import copy
import io
import itertools
import math
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch
from hypothesis import settings, stateful
from hypothesis import strategies as st

import fjlt_torch as ft
from fjlt_torch._index import costs
from fjlt_torch._index.calibration import queries as kinds
from support import all_distances, assert_within, clustered, view_of

COLOURS = ("red", "blue", None)


@pytest.fixture(autouse=True)
def _lists_for_few_rows(monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 300)
    monkeypatch.setattr(kinds, "EACH", 16)


class Collection(stateful.RuleBasedStateMachine):
    @stateful.initialize(
        metric=st.sampled_from(["l2", "cosine", "ip", "hamming"]),
        bits=st.sampled_from([None, None, 8, 2]),
        has_keys=st.booleans(),
    )
    def start(self, metric, bits, has_keys):
        self.metric, self.bits, self.has_keys = (
            metric,
            None if metric == "hamming" else bits,
            has_keys,
        )
        self.index = ft.Index(10, metric, bits=self.bits, seed=0)
        # By integer id: the row, its string id, and its attribute.
        self.known, self.keys, self.colours = {}, {}, {}
        self.unused = itertools.count(1000)

    def write(self, call, rows, names, seed):
        """`names` are numbers, from which the ids are made. Every other write has attributes."""
        ids = [f"row {name}" for name in names] if self.has_keys else names
        colours = [COLOURS[(seed + place) % 3] for place in range(len(rows))]
        numbers = call(rows, ids, attributes={"colour": colours} if seed % 2 else None).tolist()
        self.keys |= dict(zip(numbers, ids, strict=True)) if self.has_keys else {}
        self.colours |= dict(zip(numbers, colours, strict=True)) if seed % 2 else {}
        return numbers

    def note(self, ids, rows):
        """With bits, the model holds what a row first decodes to, which must never change."""
        if self.bits:
            decoded = self.index.get(ids)
            assert ((decoded - rows).norm(dim=1) <= 1.01 * rows.norm(dim=1)).all()
            rows = decoded
        self.known |= dict(zip(ids, rows, strict=True))

    def rows(self, count, seed):
        rows = clustered(count, 10, seed).round()
        rows = (rows.abs(), rows, rows, 1e6 * rows)[seed % 4]
        return rows > 0 if self.metric == "hamming" else rows

    def truth(self, queries=None):
        ids = torch.tensor(sorted(self.known))
        rows = torch.stack([self.known[i] for i in ids.tolist()])
        queries = rows if queries is None else queries
        if self.bits:  # Distances are exact in the rotated coordinates.
            store = view_of(self.index).store
            rows, queries = store.take(store.find(ids)), store.transformed(queries)
        return ids, all_distances(queries, rows, self.metric)

    @stateful.rule(count=st.sampled_from([0, 1, 7, 500]), seed=st.integers(0, 3))
    def add(self, count, seed):
        rows = self.rows(count, seed)
        names = [next(self.unused) for _ in rows] if self.has_keys else None
        ids = self.write(self.index.add, rows, names, seed)
        assert not self.known.keys() & ids
        self.note(ids, rows)

    @stateful.rule(names=st.lists(st.integers(0, 600), unique=True), seed=st.integers(0, 3))
    def upsert(self, names, seed):
        rows = self.rows(len(names), seed)
        self.note(self.write(self.index.upsert, rows, names, seed), rows)

    @stateful.rule(count=st.sampled_from([1, 200]), seed=st.integers(0, 3))
    def merge(self, count, seed):
        other, rows = (
            ft.Index(10, self.metric, bits=self.bits, seed=seed // 2),
            self.rows(count, seed),
        )
        first = max(self.known, default=0) + 1
        names = (
            [next(self.unused) for _ in rows]
            if self.has_keys
            else list(range(first, first + count))
        )

        def merged(*arguments, **named):
            other.add(*arguments, **named)
            return self.index.merge(other)

        ids = self.write(merged, rows, names, seed)
        self.note(ids, other.get(other.ids) if self.bits else rows)

    @stateful.rule(step=st.sampled_from([1, 2, 30, 1000]), by_key=st.booleans())
    def remove(self, step, by_key):
        ids = list(self.known)[::step]
        self.index.remove([self.keys[id] for id in ids] if by_key and self.has_keys else ids)
        for id in ids:
            for values in (self.known, self.keys, self.colours):
                values.pop(id, None)

    @stateful.rule()
    def fail_to_remove(self):
        with pytest.raises(KeyError):
            self.index.remove([*list(self.known)[:2], 10**9])

    @stateful.rule(how=st.sampled_from(["path", "mmap", "file", "state_dict", "deepcopy"]))
    def copy(self, how):
        if how == "state_dict":
            state, self.index = self.index.state_dict(), ft.Index(10, self.metric, bits=self.bits)
            self.index.load_state_dict(state)
        elif how == "deepcopy":
            self.index = copy.deepcopy(self.index)
        elif how == "file":
            self.index.save(stream := io.BytesIO())
            self.index = ft.load(io.BytesIO(stream.getvalue()))
        else:
            with TemporaryDirectory() as folder:
                self.index.save(Path(folder, "index"))
                self.index = ft.load(Path(folder, "index"), mmap=how == "mmap")

    @stateful.rule(sample=st.sampled_from([None, 1, 40]))
    def build_and_calibrate(self, sample):
        self.index.build().calibrate(sample and self.rows(sample, 5))

    @stateful.precondition(lambda self: self.known)
    @stateful.rule(
        k=st.sampled_from([1, 4, 50]),
        filter=st.sampled_from([None, "allow", "exclude", "where", "different"]),
        asked=st.sampled_from([1, 9]),
    )
    def search(self, k, filter, asked):
        queries = self.rows(asked, 6)
        ids, truth = self.truth(queries)
        filters, colours = {}, [self.colours.get(id) for id in ids.tolist()]
        if filter in ("allow", "exclude"):
            filters[filter] = (
                [self.keys[id] for id in ids[::3].tolist()] if self.has_keys else ids[::3]
            )
            truth[:, (torch.arange(len(ids)) % 3 == 0) == (filter == "exclude")] = math.inf
        elif filter and any(colours):
            filters[filter] = {"colour": "red"}
            truth[:, [colour != ("red" if filter == "where" else "blue") for colour in colours]] = (
                math.inf
            )
        k = min(k, int(truth[0].isfinite().sum()))
        # Just past the least distance, since a cosine near 0 has an absolute error of about 1e-16.
        radius = float(truth.float().min()) + 1e-12
        ball = self.index.search_radius(queries, radius, **filters)
        assert len(ball.ids) == int(((truth.float() <= radius) & truth.isfinite()).sum())
        for promise in ({"eps": 0}, {"recall": 0.9}) if k else ():
            distances, found = self.index.search(queries, k, **promise, **filters)
            assert torch.isin(found, ids).all()
            places = torch.searchsorted(ids, found)
            if "recall" in promise:  # Any rows will do, in order and at their true distances.
                truth = torch.full_like(truth, math.inf).scatter(1, places, truth.gather(1, places))
            assert_within((distances, places), truth)

    @stateful.precondition(lambda self: len(self.known) > 2)
    @stateful.rule()
    def graph(self):
        ids, truth = self.truth()
        distances, found = self.index.knn_graph(2, eps=0)
        assert_within((distances, torch.searchsorted(ids, found)), truth.fill_diagonal_(math.inf))

    @stateful.invariant()
    def contents_agree(self):
        assert len(self.index) == self.index.stats().rows == len(self.known)
        assert self.index.ids.tolist() == sorted(self.known)
        if self.known and self.has_keys:
            assert self.index.keys(list(self.keys)).tolist() == list(self.keys.values())
        colours = self.index.attributes(list(self.known)).get("colour", [None] * len(self.known))
        assert list(colours) == [self.colours.get(id) for id in self.known]
        if self.known and self.metric != "hamming":
            assert torch.equal(
                self.index.get(list(self.known)), torch.stack(list(self.known.values()))
            )


TestCollection = Collection.TestCase
TestCollection.settings = settings(
    max_examples=40, stateful_step_count=20, derandomize=True, deadline=None, database=None
)
