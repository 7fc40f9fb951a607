"""`read_vectors` on files of named arrays, and on folders and files that could be read wrongly."""

import os
import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import fjlt_torch as ft
from support import from_package, hugging_face_dataset

ROWS = np.random.default_rng(0).integers(0, 100, (30, 4)).astype(np.float32)
LABELS = np.arange(30)
save_safetensors = from_package("safetensors.torch", "save_file")


def table(rows=ROWS, name="embedding", **others):
    return pa.table({name: pa.array(list(rows), pa.list_(pa.float32())), **others})


def write_arrow(opener):
    def write(path):
        with opener(path, table().schema) as file:
            file.write_table(table(), 7)

    return write


WRITERS = {
    "a.safetensors": lambda path: save_safetensors(
        {"x": torch.tensor(ROWS).bfloat16(), "y": torch.tensor(LABELS)}, path
    ),
    "a.pt": lambda path: torch.save(torch.tensor(ROWS, requires_grad=True), path),
    "a.pth": lambda path: torch.save({"x": torch.tensor(ROWS), "step": 3}, path),
    "a.npz": lambda path: np.savez_compressed(path, x=ROWS, y=LABELS),
    "file.arrow": write_arrow(pa.ipc.new_file),
    "stream.arrow": write_arrow(pa.ipc.new_stream),
    "a.fbin.crop_nb_30": lambda path: path.write_bytes(struct.pack("<II", 30, 4) + ROWS.tobytes()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    for found in (ft.read_vectors(tmp_path / name), ft.read_vectors(tmp_path)):
        np.testing.assert_array_equal(found[:], ROWS)
        np.testing.assert_array_equal(found[[29, 2, 9]], ROWS[[29, 2, 9]])
    (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:150])
    with pytest.raises(ValueError, match="cut"):
        ft.read_vectors(tmp_path / f"cut-{name}")[:]


def test_the_ground_truth_of_big_ann(tmp_path):
    ids, distances = ROWS.astype(np.int32), np.sort(ROWS)
    (path := tmp_path / "deep-10M").write_bytes(
        struct.pack("<II", 30, 4) + ids.tobytes() + distances.tobytes()
    )
    np.testing.assert_array_equal(ft.read_vectors(path)[:], ids)
    np.testing.assert_array_equal(ft.read_vectors(path, name="distances")[:], distances)


def test_a_partitioned_folder_with_an_empty_part(tmp_path):
    pq.write_to_dataset(table(year=LABELS // 10 * 5), tmp_path, ["year"])
    pq.write_table(pa.table({"embedding": []}), tmp_path / "year=5" / "empty.parquet")
    np.testing.assert_array_equal(ft.read_vectors(tmp_path)[:], ROWS)


def test_hdf5_gives_train_or_nothing(tmp_path):
    with h5py.File(tmp_path / "base.h5", "w") as file:
        file["rows"], file["images"] = ROWS, ROWS.reshape(30, 2, 2)
    for target in ("rows", "images", "absent"):
        with h5py.File(tmp_path / f"{target}.h5", "w") as file:
            file["train"], file["test"] = h5py.ExternalLink("base.h5", target), -ROWS
    np.testing.assert_array_equal(ft.read_vectors(tmp_path / "rows.h5")[:], ROWS)
    for target in ("images", "absent"):
        with pytest.raises(ValueError, match="train"):
            ft.read_vectors(tmp_path / f"{target}.h5")


def test_parquet_columns_that_could_be_mistaken(tmp_path):
    pq.write_table(
        pa.table({"input_ids": [[1, 2]] * 30, "embedding": ROWS[:, None].tolist()}),
        tmp_path / "tokens",
    )
    with pytest.raises(ValueError, match="input_ids"):
        ft.read_vectors((tmp_path / "tokens").rename(tmp_path / "tokens.pq"))
    for name in ("title", "image"):
        pq.write_table(table(name=name), tmp_path / f"{name}.parquet")
    with pytest.raises(ValueError, match=r"'title'.*'image'"):
        ft.read_vectors(tmp_path / "*.parquet")


def test_a_broken_link_and_a_file_that_was_saved_again(tmp_path):
    np.save(tmp_path / "0.npy", ROWS)
    found = ft.read_vectors(tmp_path)
    found[0]
    np.save(tmp_path / "0.npy", ROWS.astype(np.float64))
    with pytest.raises(ValueError, match="changed"):
        found[1]
    os.symlink(tmp_path / "gone", tmp_path / "1.npy")
    for paths in (tmp_path, tmp_path / "*.npy"):
        with pytest.raises(ValueError, match=r"1\.npy is a link"):
            ft.read_vectors(paths)


@pytest.mark.parametrize(
    ("name", "call"), [("a.csv", "read_csv"), ("a.txt", "loadtxt"), ("a.jsonl", "lines=True")]
)
def test_text_names_its_reader(tmp_path, name, call):
    (tmp_path / name).write_text("1 2\n")
    with pytest.raises(ValueError, match=call):
        ft.read_vectors(tmp_path / name)


@pytest.mark.parametrize("piece", [10**9, 16])
def test_a_dataset_with_a_transform_gives_the_transformed_rows(monkeypatch, piece):
    monkeypatch.setattr("fjlt_torch._convert.sources.PIECE", piece)
    dataset = hugging_face_dataset({"row": ROWS}).with_transform(
        lambda batch: {"row": -np.array(batch["row"])}
    )
    index = ft.Index(4)
    np.testing.assert_array_equal(index.get(index.add(dataset["row"])), -ROWS)
