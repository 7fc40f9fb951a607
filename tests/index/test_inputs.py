"""Vectors and ids as people hold them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

import fjlt_torch as ft
from support import polars_frame, polars_series

CLEAN = np.random.default_rng(0).integers(-8, 8, size=(12, 4)).astype(np.float32)
FORMS = {
    "pandas arrays": lambda x: pd.Series(list(x), index=range(50, 50 + len(x))),
    "pandas lists": lambda x: pd.Series(x.tolist()),
    "pandas frame": pd.DataFrame,
    "pandas nullable": lambda x: pd.DataFrame(x).astype("Float32"),
    "pandas on arrow": lambda x: pd.Series(x.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
    "polars list": lambda x: polars_series(x.tolist()),
    "polars array": polars_series,
    "polars frame": polars_frame,
    "arrow list": lambda x: pa.array(x.tolist()),
    "arrow fixed": lambda x: pa.FixedSizeListArray.from_arrays(pa.array(x.ravel()), 4),
    "arrow chunks": lambda x: pa.chunked_array([x[:5].tolist(), x[5:].tolist()]),
    "scipy": scipy.sparse.coo_array,
    "scipy matrix": scipy.sparse.csr_matrix,
    "torch sparse": lambda x: torch.from_numpy(x).to_sparse(),
    "float8": lambda x: torch.from_numpy(x).to(torch.float8_e4m3fn),
    "negated view": lambda x: torch._neg_view(torch.from_numpy(-x)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_clean_array(form):
    index, clean = ft.Index(4), ft.Index(4)
    index.add(FORMS[form](CLEAN))
    clean.add(CLEAN)
    assert np.array_equal(index.get(range(12)), CLEAN)
    assert all(map(torch.equal, index.search(FORMS[form](CLEAN), 3), clean.search(CLEAN, 3)))


@pytest.mark.parametrize(
    "make",
    [pd.Series, polars_series, pa.array, lambda ids: pd.Series(ids, dtype="Int64"), pd.Index],
)
def test_ids_from_columns(make):
    assert ft.Index(4).add(CLEAN[:2], make([2**60 + 1, 7])).tolist() == [2**60 + 1, 7]


@pytest.mark.parametrize(
    "make", [lambda rows: pd.Series(rows, dtype=object), polars_series, pa.array]
)
def test_a_null_names_its_row(make):
    index = ft.Index(2)
    for call in (index.add, lambda column: index.search(column, 1)):
        with pytest.raises(ValueError, match=r"row 1 of \w+ is null"):
            call(make([[1.0, 2.0], None]))
    with pytest.raises(ValueError, match="row 2 of vectors"):
        index.add(make([[1.0, 2.0], [1.0, 2.0], [1.0, None]]))
    with pytest.raises(ValueError, match="row 1 of ids is null"):
        index.add(np.ones((2, 2)), make([4, None]))
    assert not len(index)


def test_signed_packed_bits_are_their_bytes():
    packed = np.random.default_rng(0).integers(256, size=(9, 2), dtype=np.uint8)
    index = ft.Index(16, "hamming")
    index.add(packed.view(np.int8))
    assert np.array_equal(index.get(range(9)), packed)
    assert not index.search(packed.view(np.int8), 1).distances.any()


def test_padding_that_is_fed_back_is_named():
    index = ft.Index(4)
    index.add(CLEAN[:2])
    for call in (index.get, index.remove):
        with pytest.raises(KeyError, match="padding"):
            call(index.search(CLEAN[0], 3).ids)


def test_stats():
    index = ft.Index(16, seed=0)
    index.add(torch.randn(5000, 16))
    assert index.stats().cells == 0
    index.build().remove([1, 2])
    stats = index.stats()
    assert (stats.rows, stats.removed_rows, stats.new_rows, stats.code_width) == (4998, 2, 0, 16)
    assert stats.vector_bytes == 5000 * 64 and stats.table_bytes > 5000 * 16 and stats.cells > 20
    assert stats.total_bytes == stats.vector_bytes + stats.id_bytes + stats.table_bytes
