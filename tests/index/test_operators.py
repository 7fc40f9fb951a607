"""Operators in `where` against pandas, columns of lists, and `set_attributes`."""

import copy
import functools
import io
import operator
import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import fjlt_torch as ft
from support import all_distances, assert_within, clustered, recall_of, view_of

COMPARE = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
VALUES = {
    "year": [-3, 0, 1990, 1991, 2**40],
    "price": [-1.5, 0.0, 0.25, 2.0, 1e30],
    "who": ["", "a", 'a"b', "é", "z"],
    "when": list(pd.to_datetime(["1960-01-01", "2020-01-01", "2020-01-02"])),
    "tags": ["a", "b,", "[c]", "\\"],
    "groups": [-1, 7, 2**60],
}


@functools.cache
def table(count):
    rng = random.Random(0)

    def value(name):
        if rng.random() < 0.2:
            return None
        return (
            rng.sample(VALUES[name], rng.randrange(3))
            if name[-1] == "s"
            else rng.choice(VALUES[name])
        )

    return pd.DataFrame(
        {name: pd.Series([value(name) for _ in range(count)], dtype=object) for name in VALUES}
    )


def random_filter(rng, frame, depth=0):
    """A filter, and the rows that pandas lets through."""
    where, passes = {}, pd.Series(True, frame.index)
    for name in rng.sample([*VALUES, *["$or", "$and"] * (depth < 3)], rng.choice([1, 1, 2])):
        if name[0] == "$":
            parts, masks = zip(
                *(random_filter(rng, frame, depth + 1) for _ in range(2)), strict=True
            )
            where[name] = list(parts)
            passes &= masks[0] | masks[1] if name == "$or" else masks[0] & masks[1]
            continue
        members, where[name] = frame[name].explode().dropna(), {}
        for sign in rng.sample(
            [*COMPARE, "$eq", "$ne", "$in", "$nin", "$exists"], rng.choice([1, 2])
        ):
            if sign == "$exists":
                operand = rng.random() < 0.5
                passes &= frame[name].notna() == operand
            elif sign in COMPARE:
                operand = rng.choice(VALUES[name] + [1990.5] * (name == "year"))
                passes &= frame.index.isin(members[COMPARE[sign](members, operand)].index)
            else:
                chosen = rng.sample([*VALUES[name], None], rng.randrange(4) if "in" in sign else 1)
                operand = chosen if "in" in sign else chosen[0]
                found = frame.index.isin(members[members.isin(chosen)].index)
                passes &= (found | frame[name].isna() & (None in chosen)) ^ (
                    sign in ("$ne", "$nin")
                )
            where[name][sign] = operand
    return where, passes


def test_random_filters_agree_with_pandas(place):
    frame, rng = table(300), random.Random(1)
    index = ft.Index(2, device=place.device)
    for part in frame[:100], frame[100:]:
        index.add(place.put(torch.zeros(len(part), 2)), attributes=part)
        index.select({"tags": "a"})
    for _ in range(place.size(300, 30)):
        where, passes = random_filter(rng, frame)
        assert index.select(where).tolist() == frame.index[passes].tolist(), where


def test_every_search_keeps_its_promise_among_the_rows_that_pass():
    rows, queries, frame = clustered(8000, 32), clustered(200, 32, seed=1), table(8000)
    index = ft.Index(32, seed=0)
    index.add(rows, attributes=frame)
    where = {"$or": [{"tags": "a"}, {"year": {"$gt": 1990}}], "who": {"$nin": ["z"]}}
    barred = ~torch.isin(torch.arange(8000), passing := index.build().select(where))
    truth = all_distances(queries, rows).masked_fill(barred, torch.inf)
    assert recall_of(index.search(queries, 10, where=where), truth) >= 0.99
    assert_within(index.search(queries, 10, where=where, eps=0), truth)
    radius = float(truth.amin(1).median()) * 1.001
    assert len(index.search_radius(queries, radius, where=where).ids) == (truth <= radius).sum()
    assert torch.isin(index.knn_graph(2, where=where).ids, passing).all()


def nested(depth, width=1):
    return {"n": 1} if not depth else {"$or": [nested(depth - 1, width)] * width}


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        (nested(17), "limit of 16 levels"),
        (nested(15, 9), "limit of 10,000 conditions"),
        ({"$not": {"$eq": 1}}, "'.not' is not an operator"),
        ({"n": {"$regex": "a"}}, "'.regex' is not an operator"),
        ({"n": {}}, "is empty"),
        ({"$or": {"n": 1}}, "a list of filters"),
        ({"$and": []}, "at least one"),
        ({"n": {"$in": 1}}, "a collection"),
        ({"n": {"$eq": [1]}}, "one value"),
        ({"n": {"$exists": "no"}}, "True or False"),
        ({"n": {"$gt": "a"}}, "holds integers"),
        ({"tags": 1}, "holds strings"),
        ({"other": {"$ne": 1}}, "no column 'other'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_filter_is_refused(where, cause):
    index = ft.Index(1)
    index.add([[0]], attributes={"n": 1, "tags": [["a"]], "$cost": 2})
    assert index.select(nested(16) | {"$cost": 2}).tolist() == [0]
    with pytest.raises((TypeError, ValueError), match=cause):
        index.select(where)


TAGS = [["a", "b"], [], None, ["b"]]


@pytest.mark.parametrize(
    "column",
    [
        TAGS,
        [{"b", "a"}, (), np.nan, np.array(["b"])],
        pd.Series(TAGS),
        pd.Series(TAGS, dtype=pd.ArrowDtype(pa.list_(pa.string()))),
        pa.chunked_array([TAGS]),
        pa.array(TAGS).to_pandas(),
        pl.Series(TAGS),
    ],
    ids=lambda column: type(column).__name__,
)
def test_lists_in_every_form_are_kept(column):
    index, other, file = ft.Index(1), ft.Index(1), io.BytesIO()
    index.add(torch.zeros(4, 1), attributes={"tags": column})
    index.upsert([[1]], [0])
    other.merge(index)
    index.save(file)
    for each in index, other, ft.load(io.BytesIO(file.getvalue())):
        assert each.attributes(range(4))["tags"].tolist() == TAGS
        assert each.select({"tags": "b"}).tolist() == [0, 3]


def test_lists_that_are_refused_and_columns_that_only_look_like_lists():
    index = ft.Index(1)
    index.add(
        [[0], [1]],
        attributes={"tags": [["a"], ["b"]], "n": np.array([[1], [2]]), "x": [[0.5], [1.5]]},
    )
    index.add([[2]], attributes={"n": [[3]]})
    assert index.attributes([0, 2])["n"].tolist() == [1, 3] and index.attributes(1)["x"] == 1.5
    for tags in (
        [["a"], "b"],
        [[1], [2]],
        [["a", 1], []],
        [["a", None], []],
        ["a", "b"],
        [[0.5, 1.5], []],
    ):
        with pytest.raises(TypeError, match="'tags'"):
            index.add([[0], [1]], attributes={"tags": tags})
    with pytest.raises(TypeError, match="holds lists"):
        index.search([0], 1, same={"tags": "a"})
    assert len(index) == 3


def test_no_filter_goes_stale_and_no_earlier_version_changes(fast_place):
    rows, rng = fast_place.put(clustered(600, 8)), np.random.default_rng(0)
    index, labels = ft.Index(8, bits=4, seed=0, device=fast_place.device), np.arange(300) % 3
    index.add(rows[:300], attributes={"label": labels, "kept": 1})
    codes, held = index.get(range(300)), []
    for step in range(fast_place.size(30, 4)):
        if step % 5 == 3:
            index.add(rows[len(labels) :][:2], attributes={"label": 0, "kept": 1})
            labels = np.append(labels, [0, 0])
        if step % 7 == 0:
            held.append(
                (view_of(index).store.attributes.codes[: len(labels), 0].detach(), labels.copy())
            )
        ids = rng.choice(len(labels), 20, replace=False)
        labels[ids] = rng.integers(3, size=20)
        index.set_attributes(ids, {"label": labels[ids]})
        for filter in {"where": {"label": 1, "kept": 1}}, {"same": {"label": 1}}:
            found = index.search(rows[:1], len(labels), eps=0, **filter).ids
            assert sorted(found[found >= 0].tolist()) == np.flatnonzero(labels == 1).tolist()
    assert all(column.tolist() == then.tolist() for column, then in held)
    assert torch.equal(index.get(range(300)), codes)


def test_an_edit_is_all_or_nothing_and_leaves_no_trace():
    index, file = ft.Index(1), io.BytesIO()
    index.add([[0], [1]], ["p", "q"], attributes={"who": ["a secret", "b"], "n": [1, 2]})
    twin = copy.deepcopy(index)
    for ids, columns in (
        (["p", "r"], {"n": 5}),
        (["p", "p"], {"n": 5}),
        ("p", {"who": "c", "n": "five"}),
    ):
        with pytest.raises((KeyError, ValueError, TypeError)):
            index.set_attributes(ids, columns)
    assert str(index.attributes([0, 1])) == str(twin.attributes([0, 1]))
    for step in range(1500):
        index.set_attributes("q", {"who": f"name {step}"})
    index.set_attributes("p", {"who": None, "new": 0.5})
    assert index.attributes([0, 1])["who"].tolist() == [None, "name 1499"]
    assert (
        index.select({"new": {"$exists": True}}).tolist()
        == twin.select({"who": "a secret"}).tolist()
        == [0]
    )
    assert len(view_of(index).store.attributes.columns[0].strings) < 1100
    index.save(file)
    assert b"secret" not in file.getvalue() and b"name 1498" not in file.getvalue()


def test_repeated_edits_copy_no_column():
    index, addresses = ft.Index(1), set()
    index.add(torch.zeros(1000, 1), attributes={"n": 0})
    arrays = []  # Holding these keeps a new matrix from taking an old one's address.
    for step in range(10):
        index.set_attributes([step], {"n": 1})
        arrays.append(view_of(index).store.attributes.turns.current.array)
        addresses.add(arrays[-1].ctypes.data)
    assert len(addresses) == 2 and index.select({"n": 1}).tolist() == list(range(10))
