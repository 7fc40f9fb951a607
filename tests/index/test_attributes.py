"""String ids and attributes: storing them, reading them back, and refusing bad ones."""

import copy
import datetime
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import fjlt_torch as ft
from support import clustered, polars_frame, polars_series, view_of

ODD = ["", " ", "a\0", "a\0\0", "é", "e\u0301", "😀", "\ud800", "x" * 65_535, "0", "-1", "None"]
DAY = datetime.datetime(2024, 5, 6, 7, 8, 9, 10)
TABLE = {
    "count": [2**63 - 1, None, -(2**62) - 1],
    "score": [-1.5, 1e300, None],
    "flag": [None, True, False],
    "word": ["b", None, "a"],
    "when": [DAY, None, datetime.datetime(1901, 1, 1)],
}


def plain(columns):
    return {
        name: [None if pd.isna(value) else value for value in column.tolist()]
        for name, column in columns.items()
    }


def contents(index):
    ids = index.ids
    return (
        ids.tolist(),
        index.keys(ids).tolist(),
        plain(index.attributes(ids)),
        index.get(ids).tolist(),
    )


def documents(device="cpu", **options):
    index = ft.Index(8, seed=0, device=device, **options)
    index.add(clustered(3, 8).to(device), ["x", "y", "z"], attributes=TABLE)
    return index


@pytest.mark.parametrize(
    "form",
    [
        dict,
        pa.table,
        polars_frame,
        lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_every_kind_of_value_comes_back(place, form):
    index = ft.Index(2, device=place.device)
    ids = index.add(place.put(torch.randn(3, 2)), attributes=form(TABLE))
    assert plain(index.attributes(ids)) == TABLE
    assert plain(index.attributes([-1])) == {name: [None] for name in TABLE}
    assert index.attributes(ids[None, :, None])["word"].shape == (1, 3, 1)


def test_pandas_columns_are_read_by_position():
    frame = pd.DataFrame(
        {
            "kind": pd.Categorical(["u", None, "v"]),
            "size": pd.array([1, None, 3], "Int64"),
            "at": pd.to_datetime(["2024-01-01 02:00", None, "2024-01-02 02:00"]).tz_localize(
                "Etc/GMT-2"
            ),
        },
        index=[9, 8, 7],
    )
    index = ft.Index(2)
    found = plain(index.attributes(index.add(torch.randn(3, 2), attributes=frame)))
    days = [datetime.datetime(2024, 1, 1), None, datetime.datetime(2024, 1, 2)]
    assert found == {"kind": ["u", None, "v"], "size": [1, None, 3], "at": days}


@pytest.mark.parametrize("form", [list, tuple, iter, np.array, pd.Series, polars_series, pa.array])
def test_whatever_takes_ids_takes_strings(form):
    index, rows = ft.Index(1), torch.arange(4.0)[:, None]
    assert index.add(rows, form(["a", "b", "c", "d"])).tolist() == [0, 1, 2, 3]
    assert index.get(form(["c", "a"])).tolist() == [[2], [0]]
    assert index.search([0], 2, allow=form(["d", "b", "unknown"])).ids.tolist() == [1, 3]
    assert index.search([0], 2, exclude=form(["a"])).ids.tolist() == [1, 2]
    assert index.upsert(rows[:2] + 9, form(["b", "e"])).tolist() == [1, 4]
    index.remove(form(["a", "c"]))
    assert index.keys(index.ids).tolist() == ["b", "d", "e"]
    assert "b" in index and "a" not in index and 1 in index


def test_single_strings_and_a_list_for_each_query():
    index = ft.Index(1)
    index.add([[0], [1], [2]], ["zero", "one", "two"])
    index.add([3], "three")
    assert index.get("one").tolist() == [1] and index.keys(3) == "three"
    assert index.search([0], 1, exclude="zero").ids.tolist() == [1]
    found = index.search([[0], [0]], 2, allow=[["two"], ["three", "one"]])
    assert index.keys(found.ids).tolist() == [["two", None], ["one", "three"]]
    index.remove("two")
    index.upsert([7], 3)
    assert index.get("three").tolist() == [7]


@pytest.mark.parametrize("bits", [None, 2])
def test_columns_follow_the_rows(place, tmp_path, bits):
    index = documents(place.device, bits=bits)
    index.add(place.put(clustered(len(ODD), 8)), ODD, attributes={"word": ODD, "late": 5})
    index.upsert(place.put(torch.ones(8)), "x", attributes={"score": 2})
    index.remove(["y"])
    expected = contents(index)
    assert expected[1] == ["x", "z", *ODD] and expected[2]["word"] == ["b", "a", *ODD]
    assert expected[2]["late"] == [None, None] + [5] * len(ODD)
    assert expected[2]["score"][:3] == [2, None, None] and expected[2]["when"][0] == DAY

    index.save(tmp_path / "index")
    restored, merged = (ft.Index(8, seed=0, bits=bits, device=place.device) for _ in range(2))
    torch.save(index.state_dict(), file := io.BytesIO())
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    merged.merge(index)
    assert contents(merged)[1:] == expected[1:]
    for twin in (
        restored,
        copy.deepcopy(index).to("cpu"),
        pickle.loads(pickle.dumps(index)),
        ft.load(tmp_path / "index", device=place.device),
        ft.load(tmp_path / "index", mmap=True),
    ):
        assert contents(twin)[:3] == expected[:3]
        assert twin.keys(twin.select({"word": "a\0"})).tolist() == ["a\0"]
        twin.upsert(torch.ones(2, 8, device=twin.device), ["z", "new"], attributes={"word": "c"})
        assert twin.keys(twin.select({"word": "c"})).tolist() == ["z", "new"]
    assert contents(index) == expected


def test_many_writes_agree_with_a_dict():
    draw, index, model = np.random.default_rng(0), ft.Index(4, seed=0), {}
    for step in range(60):
        keys = [f"key {n}" for n in draw.choice(3000, 400, replace=False)]
        if step % 3 == 2:
            index.remove([key for key in keys if model.pop(key, None)])
        else:
            index.upsert(torch.randn(400, 4), keys, attributes={"step": f"step {step}"})
            model |= dict.fromkeys(keys, f"step {step}")
    assert (
        dict(zip(index.keys(index.ids), index.attributes(index.ids)["step"], strict=True)) == model
    )


def test_a_removed_row_leaves_no_string_in_the_file():
    index = documents()
    index.add(torch.ones(8), "secret key", attributes={"word": "secret value"})
    index.remove("secret key")
    index.save(file := io.BytesIO())
    assert b"secret" not in file.getvalue()


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({}, [0, 1, 2]),
        ({"word": "a"}, [2]),
        pytest.param({"word": {"a", "b", "other"}}, [0, 2], id="a set"),
        ({"word": "other"}, []),
        ({"word": []}, []),
        ({"word": None}, []),
        ({"word": slice("aa", None)}, [0]),
        ({"count": slice(None, 2**63 - 1)}, [2]),
        ({"count": slice(0.5, float("inf"))}, [0]),
        ({"score": slice(-1.5, 1e300)}, [0]),
        ({"score": slice(-1, None)}, [1]),
        ({"score": slice(None, None)}, [0, 1]),
        ({"flag": False}, [2]),
        ({"when": slice(datetime.date(2024, 5, 6), np.datetime64("2025"))}, [0]),
        ({"when": pd.Timestamp(DAY)}, [0]),
        ({"word": ["a", "b"], "flag": [True, False]}, [2]),
    ],
    ids=str,
)
def test_select(place, where, expected):
    assert documents(place.device).select(where).tolist() == expected


ROWS = torch.ones(2, 8)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda i: i.select({"colour": 1}), ValueError, "no column 'colour'.*'count'"),
        (lambda i: i.search(ROWS, 1, where={"colour": 1}), ValueError, "'colour'"),
        (lambda i: i.search(ROWS, 1, same={"colour": 1}), ValueError, "'colour'"),
        (lambda i: i.knn_graph(1, different="colour"), ValueError, "'colour'"),
        (lambda i: i.select({"count": "3"}), TypeError, "'count' holds integers"),
        (lambda i: i.select({"word": slice(1, 2)}), TypeError, "'word' holds strings"),
        (lambda i: i.select({"count": slice(1, 9, 2)}), ValueError, "'count' has a step"),
        (lambda i: i.search(ROWS, 1, where="count > 3"), TypeError, "where must map"),
        (lambda i: i.search(ROWS, 1, same={"count": [1, 2, 3]}), ValueError, "3 values for 2"),
        (lambda i: i.search(ROWS, 1, different={"word": [1, 2]}), TypeError, "'word' holds"),
        (
            lambda i: i.add(ROWS, ["p", "q"], attributes={"count": [1]}),
            ValueError,
            "'count'.*1 values",
        ),
        (
            lambda i: i.add(ROWS, ["p", "q"], attributes={"n": 1, "count": 0.5}),
            TypeError,
            "'count'",
        ),
        (lambda i: i.upsert(ROWS, ["x", "q"], attributes={"n": [1, "a"]}), TypeError, "'n' mixes"),
        (
            lambda i: i.upsert(ROWS, ["x", "q"], attributes={"n": [b"a", b"b"]}),
            TypeError,
            "'n'.*bytes",
        ),
        (lambda i: i.upsert(ROWS, ["x", "q"], attributes={"n": 2**63}), ValueError, "'n'.*limit"),
        (lambda i: i.upsert(ROWS, ["x", "q"], attributes={1: 2}), TypeError, "must be strings"),
        (
            lambda i: i.add(ROWS, ["p", "q"], attributes=dict.fromkeys(map(str, range(4092)), 1)),
            ValueError,
            "4097 columns",
        ),
        (
            lambda i: i.upsert(ROWS * torch.inf, ["x", "q"], attributes={"n": 1}),
            ValueError,
            "row 0",
        ),
        (lambda i: i.add(ROWS, ["p", 7]), TypeError, "mixes strings"),
        (lambda i: i.add(ROWS, [7, 8]), TypeError, "has string ids"),
        (lambda i: i.add(ROWS), TypeError, "has string ids"),
        (lambda i: i.add(ROWS, ["p", None]), ValueError, "id 1 of ids is missing"),
        (lambda i: i.add(ROWS, ["p", "p"]), ValueError, "'p' appears more"),
        (lambda i: i.add(ROWS, ["p", "z"]), ValueError, "'z' is already"),
        (lambda i: i.add(ROWS, ["p", "q" * 2**16]), ValueError, "limit of 65,535"),
        (lambda i: i.remove(["x", "p"]), KeyError, "p"),
        (lambda i: i.keys([0, 9]), KeyError, "9"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, error, words):
    index = documents()
    before = contents(index)
    with pytest.raises(error, match=words):
        call(index)
    assert contents(index) == before
    index.add(ROWS, ["p", "q"])
    assert plain(index.attributes(["p"])) == {name: [None] for name in TABLE}


def test_an_index_of_integer_ids_refuses_strings():
    index = ft.Index(8)
    index.add(ROWS)
    for call in (
        lambda: index.add(ROWS, ["a", "b"]),
        lambda: index.get("a"),
        lambda: index.keys([0]),
    ):
        with pytest.raises(TypeError, match="integer ids"):
            call()


def test_string_ids_take_their_bytes_and_24_more():
    keys, index = [f"document {n:07}" for n in range(200_000)], ft.Index(1)
    tracemalloc.start()
    for first in range(0, len(keys), 20_000):
        index.add(torch.ones(20_000, 1), keys[first : first + 20_000])
    objects = len(tracemalloc.take_snapshot().traces)
    tracemalloc.stop()
    assert objects < len(keys) / 20
    assert view_of(index).store.keys.nbytes <= len(keys) * (16 + 24)
