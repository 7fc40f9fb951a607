"""`read_vectors`, on every format and its variants, and on files that are not what they seem."""

import json
import pickle
import random
import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._files import arrow, hdf5, raw

ROWS = np.random.default_rng(0).integers(0, 100, (57, 6))


def vecs(dtype):
    def write(path, rows):
        prefix = struct.pack("<i", rows.shape[1])
        path.write_bytes(b"".join(prefix + row.tobytes() for row in rows.astype(dtype)))

    return write


def binary(dtype, header="<II"):
    return lambda path, rows: path.write_bytes(
        struct.pack(header, *rows.shape) + rows.astype(dtype).tobytes()
    )


def npy(dtype, order="C"):
    def write(path, rows):
        with path.open("wb") as file:
            np.save(file, rows.astype(dtype, order=order))

    return write


def h5(dtype, name="train", **options):
    def write(path, rows):
        with h5py.File(path, "w", userblock_size=options.get("userblock_size")) as file:
            own = {key: value for key, value in options.items() if key != "userblock_size"}
            file.create_dataset(name, data=rows.astype(dtype), **own)
            file["test" if name == "train" else "labels"] = (
                rows[:3] if name == "train" else rows[:, 0]
            )

    return write


def columnar(dtype, kind=pa.list_, **options):
    def write(path, rows):
        rows = rows.astype(dtype)
        if kind == "tensor":
            column = pa.FixedShapeTensorArray.from_numpy_ndarray(rows)
        else:
            column = pa.array(list(rows), kind(pa.from_numpy_dtype(dtype)))
        pq.write_table(pa.table({"text": ["a"] * len(rows), "embedding": column}), path, **options)

    return write


FILES = {
    "a.fvecs": vecs("<f4"),
    "a.ivecs": vecs("<i4"),
    "a.bvecs": vecs("u1"),
    "a.fbin": binary("<f4"),
    "cuvs.fbin": binary("<f4", "<QQ"),
    "a.f16bin": binary("<f2"),
    "a.u8bin": binary("u1"),
    "a.i8bin": binary("i1"),
    "a.ibin": binary("<i4"),
    "a.npy": npy("<f4"),
    "fortran.NPY": npy(">f8", "F"),
    "half.npy": npy(">f2"),
    "a.hdf5": h5("<f4"),
    "user_block.h5": h5(">f4", "group/rows", userblock_size=512),
    "gzip.h5": h5(">f2", compression="gzip", chunks=(5, 2), maxshape=(None, 6)),
    "a.parquet": columnar(np.float32, row_group_size=9),
    "large.parquet": columnar(np.float64, pa.large_list),
    "fixed.parquet": columnar(np.float16, lambda kind: pa.list_(kind, 6)),
    "tensor.parquet": columnar(np.float32, "tensor", row_group_size=20),
}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(hdf5, "_LEAST_BLOCK", 50)
    monkeypatch.setattr(arrow, "_BLOCK", 25)
    monkeypatch.setattr(raw, "_READ_BYTES", 200)


def written(folder, name, rows=ROWS):
    FILES[name](folder / name, rows)
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_it_reads_as_the_array_does(tmp_path, name):
    for number, part in ((2, ROWS[:20]), (10, ROWS[20:21]), (11, ROWS[21:])):
        FILES[name](tmp_path / f"part-{number}-{name}", part)
    (tmp_path / "_SUCCESS").touch()
    found = ft.read_vectors(tmp_path)
    assert (found.shape, len(found)) == (ROWS.shape, 57) and found.dtype.isnative
    for key in (
        *(slice(None), slice(15, 40), slice(50, 99), slice(9, 2), slice(None, None, -7)),
        *(5, -1, [], [56, 3, 3, -2], np.array([[1, 30], [20, 0]]), np.arange(0, 57, 2)),
        *(ROWS[:, 0] > 50, torch.tensor([40, 2]), (slice(3, 9), slice(2)), ([4, 2], 1)),
    ):
        assert found[key].dtype == found.dtype
        np.testing.assert_array_equal(found[key], ROWS[key])
    for twin in (
        pickle.loads(pickle.dumps(found)),
        ft.read_vectors(f"{tmp_path}/part-*"),
        ft.read_vectors([next(tmp_path.glob(f"part-{n}-*")) for n in (2, 10, 11)]),
        list(found),
    ):
        np.testing.assert_array_equal(np.asarray(twin), ROWS)
    for key in (57, [-58], [0.5], [True]):
        with pytest.raises(IndexError):
            found[key]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("kept", [0.4, 0.99])
def test_a_file_that_is_cut_short(tmp_path, name, kept):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size) - 1])
    with pytest.raises(ValueError, match=f"{name} is cut short"):
        ft.read_vectors(path)


def test_a_file_that_is_cut_after_it_was_opened(tmp_path):
    found = ft.read_vectors(path := written(tmp_path, "a.npy"))
    found[[1, 50]]
    path.write_bytes(b"")
    for key in ([1, 50], slice(None)):
        with pytest.raises(ValueError, match="cut short"):
            found[key]


@pytest.mark.parametrize(
    ("name", "suffix", "words"),
    [
        ("a.bvecs", ".fvecs", r"wrong suffix.*\.bvecs"),
        ("a.fvecs", ".bvecs", r"wrong suffix.*\.fvecs"),
        ("a.ivecs", ".fvecs", r"integers.*\.ivecs"),
        ("a.fbin", ".fvecs", r"wrong suffix.*\.fbin"),
        ("a.fvecs", ".fbin", r"wrong suffix.*\.fvecs"),
        ("a.u8bin", ".fbin", r"wrong suffix.*\.u8bin"),
        ("a.fbin", ".f16bin", r"wrong suffix.*\.fbin"),
        ("a.npy", ".fbin", r"wrong suffix.*\.npy"),
        ("a.parquet", ".hdf5", r"wrong suffix.*\.parquet"),
        ("a.hdf5", ".parquet", r"wrong suffix.*\.hdf5"),
        ("a.hdf5", ".npy", r"wrong suffix.*\.hdf5"),
        ("a.fbin", ".dat", "known suffixes"),
    ],
)
def test_the_wrong_suffix(tmp_path, name, suffix, words):
    path = written(tmp_path, name).rename(tmp_path / f"renamed{suffix}")
    with pytest.raises(ValueError, match=f"renamed{suffix}.*{words}"):
        ft.read_vectors(path)


@pytest.mark.parametrize("suffix", [".fbin", ".fvecs", ".npy", ".hdf5", ".parquet"])
def test_files_without_data(tmp_path, suffix):
    path = tmp_path / f"data{suffix}"
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 9999\n"
    for contents, words in ((pointer, "git lfs pull"), ("", "is empty")):
        path.write_text(contents)
        with pytest.raises(ValueError, match=f"data{suffix}.*{words}"):
            ft.read_vectors(path)


def test_the_choice_of_files_and_of_names(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file of vectors"):
        ft.read_vectors(tmp_path / "*.npy")
    paths = [written(tmp_path, "a.npy"), written(tmp_path, "half.npy", ROWS[:, :5])]
    with pytest.raises(
        ValueError, match=r"half.npy has rows of width 5, but .*a.npy has rows of width 6"
    ):
        ft.read_vectors(paths)
    path = written(tmp_path, "a.hdf5")
    with pytest.raises(ValueError, match=r"formats \.hdf5, \.npy"):
        ft.read_vectors(tmp_path)
    assert len(ft.read_vectors(path, name="test")) == 3
    with h5py.File(path, "a") as file:
        file.move("train", "corpus")
        file["bits"] = ROWS > 50
    for name in (None, "train"):
        with pytest.raises(ValueError, match="set name= to one of 'bits', 'corpus', 'test'"):
            ft.read_vectors(path, name=name)
    np.testing.assert_array_equal(ft.read_vectors(path, name="bits")[:], ROWS > 50, strict=True)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ([[1.0, 2.0]] * 30 + [None], "null in row 30"),
        ([[1.0, 2.0]] * 30 + [[1.0, None]], "null in row 30"),
        ([[1.0, 2.0]] * 30 + [[]], "0 numbers in row 30"),
        ([[], [1.0]], "empty list in row 0"),
        ([None, [1.0]], "null in row 0"),
        ([b"abcd"], "numpy.frombuffer"),
        ([json.dumps([1.0])], "json.loads"),
        ([{"type": 1, "size": 1, "indices": [0], "values": [1.0]}], "vector_to_array"),
        ([1.0], "no column of vectors"),
    ],
)
def test_parquet_columns_that_are_not_vectors(tmp_path, column, words):
    pq.write_table(pa.table({"embedding": column}), tmp_path / "a.parquet", row_group_size=7)
    with pytest.raises(ValueError, match=f"a.parquet.*{words}"):
        ft.read_vectors(tmp_path / "a.parquet")[:]


def test_parquet_is_said_to_be_slow_at_random(tmp_path):
    rows, index = ft.read_vectors(written(tmp_path, "a.parquet")), ft.Index(6, bits=2)
    index.add(rows)
    with pytest.warns(UserWarning, match=r"a.parquet.*slow to read at random.*\.npy"):
        assert index.search(ROWS, 1, originals=rows).ids[:, 0].tolist() == list(range(57))


@pytest.mark.parametrize(
    "name", ["a.fvecs", "a.bvecs", "a.fbin", "cuvs.fbin", "a.npy", "fortran.NPY"]
)
def test_a_damaged_header_is_refused_or_fits_its_file(tmp_path, name):
    path, draw, refused = written(tmp_path, name), random.Random(0), 0
    whole = path.read_bytes()
    for _ in range(300):
        data = bytearray(whole[: draw.choice([len(whole), len(whole), draw.randrange(200)])])
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(80 if "npy" in name.lower() else 16)
            data[at : at + 1] = draw.choice(
                [b"\0", b"\xff", b"-", b"9", b"9" * 20, draw.randbytes(1)]
            )
        path.write_bytes(data)
        try:
            found = ft.read_vectors(path)
            assert found.shape[0] * found.shape[1] * found.dtype.itemsize <= len(data)
            assert found[:].tobytes() == found[np.arange(len(found))].tobytes()
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert refused > 100
