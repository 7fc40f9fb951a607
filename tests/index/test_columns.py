"""A condition on a column, in any form, selects the rows that pandas or NumPy would, or is refused."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fjlt_torch as ft
from support import polars_series

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)
TIMES = st.integers(0, 9).map(lambda n: pd.Timestamp("2024-03-31") + pd.Timedelta(minutes=37 * n))
FLOATS = st.integers(-9, 9).map(lambda n: n / 10)
KINDS = {  # by pandas's dtype
    "Int64": st.integers(-3, 3) | st.integers(2**60, 2**60 + 3),
    "float64": FLOATS,
    "float32": FLOATS,
    "boolean": st.booleans(),
    "string": st.text("aé1", max_size=2),
    "datetime64[ns]": TIMES,
    "datetime64[us, Europe/Paris]": TIMES.map(
        lambda time: time.tz_localize("UTC").tz_convert("Asia/Tokyo")
    ),
}
FORMS = {
    "pandas": lambda column: column,
    "pandas array": lambda column: column.array,
    "categories": lambda column: column.astype("category"),
    "arrow": pa.Array.from_pandas,
    "arrow dictionary": lambda column: pa.Array.from_pandas(column).dictionary_encode(),
    "pandas on arrow": lambda column: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.Array.from_pandas(column))
    ),
    "polars": lambda column: polars_series(pa.Array.from_pandas(column)),
    "scalars": lambda column: list(column.array),
}


def with_column(*parts):
    index = ft.Index(1)
    for part in parts:
        index.add(torch.zeros(len(part), 1), attributes={"c": part})
    return index


def selected(index, wanted):
    return index.select({"c": wanted}).tolist()


def marked(mask):
    return np.flatnonzero(mask.fillna(False).astype(bool)).tolist()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", KINDS)
@SEEDED
@given(data=st.data())
def test_conditions_agree_with_pandas(dtype, form, data):
    values = data.draw(st.lists(KINDS[dtype] | st.none(), min_size=2, max_size=8))
    column, (low, high) = pd.Series(values, dtype=dtype), (data.draw(KINDS[dtype]) for _ in "lh")
    index = with_column(FORMS[form](column[:1]), FORMS[form](column[1:]))
    assert selected(index, low) == marked(column == low)
    assert selected(index, [low, high]) == marked((column == low) | (column == high))
    assert selected(index, slice(low, high)) == marked((column >= low) & (column < high))
    assert selected(index, slice(None, high)) == marked(column < high)
    for name, mask in {
        "same": column == low,
        "different": (column != low) & column.notna(),
    }.items():
        ids = index.search([0], len(index), **{name: {"c": low}}).ids
        assert ids[ids >= 0].tolist() == marked(mask)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_floats_compare_as_in_torch_even_after_saving(dtype, tmp_path):
    column = torch.tensor([0.1, 0.7, 0.9], dtype=dtype)
    with_column(column).save(tmp_path / "index")
    index = ft.load(tmp_path / "index")
    assert (selected(index, 0.7), selected(index, slice(0.7, None))) == ([1], [1, 2])
    assert selected(index, column[1]) == [1] and selected(index, np.float64(0.7)) == []


def test_large_integers_never_become_one_float():
    index, tenants = with_column(pd.Series([7, None])), [2**60 + 1, 2**60 + 2]
    for call in (
        lambda: index.add(torch.zeros(2, 1), attributes={"c": tenants}),
        lambda: selected(index, tenants[0]),
        lambda: with_column([*tenants, 0.5]),
        lambda: with_column(tenants, np.float64(tenants)),
        lambda: selected(with_column(tenants), float(tenants[0])),
    ):
        with pytest.raises(ValueError, match="floats cannot tell apart"):
            call()
    assert len(index) == 2
    assert selected(with_column([7, None, np.nan], tenants), tenants[0]) == [3]


NOON = datetime.datetime(2024, 1, 1, 12)
ZONED = pd.Series([NOON]).dt.tz_localize("America/New_York")
FINE = pd.Series([pd.Timestamp(NOON) + pd.Timedelta(1, "ns")])
SIZES = pd.Categorical(["S", "L"], ["S", "M", "L"], ordered=True)


@pytest.mark.parametrize(
    ("parts", "wanted", "words"),
    [
        ([ZONED], slice(NOON, None), "time zone"),
        ([pa.array(ZONED)], NOON, "time zone"),
        ([[NOON]], ZONED[0], "time zone"),
        ([ZONED, [NOON]], None, "time zone"),
        ([FINE], None, "microseconds"),
        ([[NOON]], slice(FINE[0], None), "microseconds"),
        ([SIZES], slice("M", None), "order of their own"),
        ([pa.array(SIZES)], slice("M", None), "order of their own"),
        ([["a"]], {"$eq": {"a": 1}}, "mapping"),
        ([{0: 1, 1: 0}], None, "mapping"),
        ([{"a", "b"}], None, "has no order"),
    ],
)
def test_what_has_no_one_meaning_is_refused(parts, wanted, words):
    with pytest.raises((TypeError, ValueError), match=words):
        selected(with_column(*parts), wanted)


@pytest.mark.parametrize("column", [[-1, 0, 6, 7, 10**7], [-1.0, 0.0, 6.0, 7.0, 0.5]])
def test_a_range_is_not_spelled_out(column):
    index = with_column(column)
    tracemalloc.start()
    found = [
        selected(index, numbers)
        for numbers in (range(10**7), range(0, 10**7, 3), range(10**7 - 3, 0, -2))
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [[1, 2, 3], [1, 2], [3]] and peak < 10**6
