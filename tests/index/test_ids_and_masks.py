"""Every form of ids and of masks means what NumPy or pandas would take it to mean, or is refused."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fjlt_torch as ft
from support import polars_series

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)
ID_FORMS = {
    "list": list,
    "tuple": tuple,
    "iterator": iter,
    "int64": lambda ids: np.array(ids, np.int64),
    "uint64": lambda ids: np.array(ids, np.uint64),
    "big-endian": lambda ids: np.array(ids, ">i8"),
    "objects": lambda ids: np.array(ids, object),
    "scalars": lambda ids: [np.int64(id) for id in ids],
    "tensor": lambda ids: torch.tensor(ids, dtype=torch.int64),
    "series": lambda ids: pd.Series(ids, index=range(len(ids))[::-1], dtype="int64"),
    "nullable": lambda ids: pd.array(ids, "Int64"),
    "labels": lambda ids: pd.Index(ids, dtype="int64"),
    "arrow": lambda ids: pa.chunked_array([ids[:1], ids[1:]], pa.int64()),
    "polars": lambda ids: polars_series(np.array(ids, np.int64)),
}
MASK_FORMS = {
    "list": lambda mask: mask.tolist(),
    "array": lambda mask: mask,
    "objects": lambda mask: mask.astype(object),
    "tensor": torch.from_numpy,
    "series": pd.Series,
    "nullable": lambda mask: pd.Series(mask, dtype="boolean"),
    "arrow": pa.array,
    "polars": polars_series,
    "scipy": lambda mask: scipy.sparse.csr_array(mask[None] * 0.5),
}
DISTINCT_IDS = st.lists(st.integers(0, 30) | st.integers(2**60, 2**60 + 9), min_size=1, unique=True)


def line(count, ids=None):
    index = ft.Index(1)
    index.add(torch.arange(float(count))[:, None], ids)
    return index


def found(index, **filters):
    ids = index.search([[0]], len(index), eps=0, **filters).ids[0]
    return sorted(ids[ids >= 0].tolist())


def searchers(count):
    """Each thing that takes `exclude`, as a function that gives the ids that it returns."""
    points, sets = torch.arange(float(count))[:, None], ft.SetIndex(1)
    sets.add(points[:, None].expand(-1, 2, -1))
    for index in (line(count), sets):
        yield lambda exclude, index=index: found(index, exclude=exclude)
    yield lambda exclude: [
        id for id in ft.knn([[0]], points, count, exclude=exclude).ids[0].tolist() if id >= 0
    ]


@pytest.mark.parametrize("form", ID_FORMS)
@SEEDED
@given(ids=DISTINCT_IDS, data=st.data())
def test_ids_in_every_form(form, ids, data):
    chosen, as_form = data.draw(st.lists(st.sampled_from(ids), unique=True)), ID_FORMS[form]
    index = line(len(ids), as_form(ids))
    assert index.get(as_form(chosen))[:, 0].tolist() == list(map(ids.index, chosen))
    assert found(index, allow=as_form(chosen)) == sorted(chosen)
    assert (
        found(index, exclude=as_form(chosen)) == np.setdiff1d(ids, np.array(chosen, int)).tolist()
    )
    index.remove(as_form(chosen))
    assert index.ids.tolist() == sorted(set(ids) - set(chosen))


@pytest.mark.parametrize("form", MASK_FORMS)
@settings(SEEDED, max_examples=25)
@given(marks=st.lists(st.booleans(), min_size=1, max_size=12))
def test_masks_in_every_form(form, marks):
    mask = np.array(marks)
    assert found(line(len(mask)), allow=MASK_FORMS[form](mask)) == np.flatnonzero(mask).tolist()
    for search in searchers(len(mask)):
        assert search(MASK_FORMS[form](mask)) == np.flatnonzero(~mask).tolist()


@settings(SEEDED, max_examples=300)
@given(
    labels=st.lists(st.integers(0, 9), min_size=1, unique=True),
    adds_labels=st.booleans(),
    name=st.sampled_from(["allow", "exclude"]),
    data=st.data(),
)
def test_a_pandas_mask_with_integer_labels_is_right_or_refused(labels, adds_labels, name, data):
    """The frame's labels may be the ids, and it may then be reordered. Or its rows got automatic ids."""
    frame = pd.DataFrame({"keep": [data.draw(st.booleans()) for _ in labels]}, index=labels)
    index = line(len(frame), frame.index if adds_labels else None)
    frame["id"] = frame.index if adds_labels else range(len(frame))
    if adds_labels:
        frame = frame.loc[data.draw(st.permutations(labels))]
    try:
        ids = found(index, **{name: frame.keep})
    except ValueError as error:
        assert "mask.to_numpy()" in str(error) or "index.ids[mask]" in str(error)
    else:
        assert ids == sorted(frame.id[frame.keep == (name == "allow")])


def test_string_labels_are_ids():
    frame = pd.DataFrame({"tenant": list("aabb")}, index=["d0", "d1", "d2", "d3"])
    index, frame = line(4, frame.index), frame.sort_index(ascending=False)
    assert found(index, allow=frame.tenant == "a") == [0, 1]
    assert found(index, exclude=frame.tenant == "a") == [2, 3]
    with pytest.raises(ValueError, match="lacks some of the index's ids"):
        found(index, exclude=frame.tenant[:3] == "a")


def test_an_exclude_mask_must_cover_the_ids_and_an_allow_mask_need_not():
    index = line(4, [1, 2, 3, 4])
    for length in (3, 4):
        with pytest.raises(ValueError, match="indexed by id"):
            found(index, exclude=torch.ones(length, dtype=torch.bool))
    assert found(index, allow=torch.ones(3, dtype=torch.bool)) == [1, 2]
    with pytest.raises(ValueError, match="indexed by id"):
        found(index, allow=torch.ones(4, dtype=torch.bool))


@pytest.mark.parametrize(
    "form", [list, np.array, np.uint8, torch.tensor, pd.Series, lambda mask: [mask]]
)
def test_zeros_and_ones_could_be_a_mask(form):
    mask, index, sets = form([0, 0, 1, 1]), line(4), ft.SetIndex(1)
    sets.add(torch.zeros(4, 2, 1))
    for call in (*searchers(4), lambda mask: found(index, allow=mask), index.remove, sets.remove):
        with pytest.raises(ValueError, match="could be a mask or ids"):
            call(mask)
    assert len(index) == len(sets) == 4
    assert found(line(2), exclude=[0, 1]) == [] and found(line(5), exclude=[0, 0, 1]) == [2, 3, 4]


@pytest.mark.parametrize(
    ("ids", "words"),
    [
        ({0, 1}, "has no order"),
        ({"a": 0, "b": 1}, "is a mapping"),
        ([True, False], "not a bool mask"),
        ([True, 2], "mixes"),
    ],
)
def test_what_is_no_list_of_new_ids(ids, words):
    with pytest.raises(TypeError, match=words):
        line(2, ids)


def test_a_long_range_is_not_spelled_out():
    index = line(3, [5, 10**15, 10**15 + 1])
    assert found(index, allow=range(0, 10**18, 5)) == [5, 10**15]
    assert found(index, exclude=range(10**18, 6, -1)) == [5]
    with pytest.raises(KeyError):
        index.remove(range(10**18))


def test_messages_that_say_what_to_pass():
    rows = np.zeros((5, 3))
    with pytest.raises(TypeError, match=r"Index\(X.shape\[1\]\)"):
        ft.Index(rows)
    with pytest.raises(TypeError, match="embed the text"):
        line(3).search("shoe", 3)
    with pytest.raises(TypeError, match="Rotation"):
        ft.Rotation.verified_on(rows, 0.2, out_features=8)
