"""Whatever takes many rows works through them in pieces, and gives what it gives for one tensor."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import fjlt_torch as ft
from fjlt_torch import _progress, proximity
from fjlt_torch._convert import sources
from fjlt_torch.sklearn import FJLTProjection
from support import all_distances, clustered, hugging_face_dataset, python

ROWS = clustered(3000, 24).half().float()


def mapped(folder, array):
    np.save(folder / "rows.npy", array)
    return np.load(folder / "rows.npy", mmap_mode="r")


FORMS = {
    "mapped": lambda folder, rows: mapped(folder, rows),
    "fortran": lambda folder, rows: mapped(folder, rows.astype(">f2", order="F")),
    "float64": lambda folder, rows: rows.astype(np.float64),
    "files": lambda folder, rows: ft.read_vectors(mapped(folder, rows).filename),
    "hdf5": lambda folder, rows: h5py.File(folder / "a.h5", "w").create_dataset("a", data=rows),
    "frame": lambda folder, rows: pd.DataFrame(rows),
    "list": lambda folder, rows: rows.tolist(),
    "hugging face": lambda folder, rows: hugging_face_dataset({"a": rows[::-1]}).select(
        range(len(rows))[::-1]
    )["a"],
}


@pytest.fixture
def pieces(monkeypatch):
    """The number of rows in each piece that is read."""
    sizes, piece = [], sources.Source.piece

    def counted(self, rows):
        sizes.append(len(found := piece(self, rows)))
        return found

    monkeypatch.setattr(sources, "PIECE", 24 * 700)
    monkeypatch.setattr(sources.Source, "piece", counted)
    return sizes


@pytest.mark.parametrize("form", FORMS)
def test_add_knn_and_the_projection(tmp_path, pieces, form):
    given, index, queries = (
        FORMS[form](tmp_path, ROWS.numpy()),
        ft.Index(24),
        clustered(9, 24, seed=1),
    )
    assert torch.equal(index.get(index.add(given)), ROWS)
    options = {"exclude": ft.knn(queries, ROWS, 2).ids, "lengths": 2500}
    found, best = ft.knn(queries, given, 5, **options), ft.knn(queries, ROWS, 5, **options)
    torch.testing.assert_close(found, best, check_dtype=False)
    projection = FJLTProjection(8, random_state=0)
    expected = projection.fit_transform(torch.Tensor.numpy(ROWS))
    np.testing.assert_allclose(projection.fit_transform(given), expected, atol=1e-4)
    assert max(pieces) == 700 and sum(pieces) >= 3 * len(ROWS)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("held", [2**22, 2**12])
def test_kmeans(tmp_path, pieces, form, held, monkeypatch):
    monkeypatch.setattr("fjlt_torch._clustering._MOST_HELD", held)
    centres, labels = proximity.kmeans(FORMS[form](tmp_path, ROWS.numpy()), 20, seed=0)
    usual = all_distances(ROWS, proximity.kmeans(ROWS, 20, seed=0)[0]).amin(1).square().sum()
    assert (ROWS - centres[labels]).square().sum() < 1.06 * usual
    assert 0 < max(pieces) <= 3000


@pytest.mark.parametrize("bits", [None, 2])
def test_a_failure_part_way_names_its_row_and_changes_nothing(tmp_path, pieces, bits):
    index, rows = ft.Index(24, bits=bits, seed=0), ROWS.numpy().copy()
    index.add(ROWS[:10])
    before, rows[2345, 3] = index.get(index.ids), np.nan
    for call in (
        index.add,
        lambda rows: index.upsert(rows, range(3000)),
        lambda rows: ft.knn(ROWS[:2], rows, 1),
        lambda rows: proximity.kmeans(rows, 3),
    ):
        with pytest.raises(ValueError, match="row 2345 of"):
            call(mapped(tmp_path, rows))
    assert torch.equal(index.get(index.ids), before)
    assert index.add(ROWS[0]).tolist() == [10]


def test_long_work_shows_its_progress(tmp_path, pieces, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    ft.Index(24).add(mapped(tmp_path, ROWS.numpy()))
    assert "adding rows" in capsys.readouterr().err


def test_weights_count_as_copies():
    points = torch.tensor([[0.0], [1], [10], [13], [500]])
    centres, labels = proximity.kmeans(points, 2, weights=[3, 1, 1, 2, 0], seed=0)
    torch.testing.assert_close(centres[labels[:4], 0], torch.tensor([0.25, 0.25, 12, 12]))
    for weights, words in (
        ([1, 1], "shape"),
        ([1, 1, 1, 1, -1], "negative"),
        ([1, 0, 0, 0, 0], "only 1"),
    ):
        with pytest.raises(ValueError, match=words):
            proximity.kmeans(points, 2, weights=weights)


def test_cosine_clusters_ignore_length():
    kinds = torch.arange(4000) % 5
    rows = (torch.randn(5, 24)[kinds] + 0.1 * torch.randn(4000, 24)) * 10 ** (
        6 * torch.rand(4000, 1)
    )
    centres, labels = proximity.kmeans(rows, 5, metric="cosine", seed=0)
    torch.testing.assert_close(centres.norm(dim=1), torch.ones(5))
    assert torch.equal(labels, labels[:5][kinds]) and len(labels.unique()) == 5


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="It reads /proc.")
def test_peak_memory_does_not_follow_the_file(tmp_path):
    np.save(tmp_path / "rows.npy", np.tile(clustered(10_000, 256).half().numpy(), (40, 1)))
    program = f"""
import fjlt_torch as ft
def peak():  # getrusage would start from the peak of the parent process.
    return 1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
def work(rows):
    ft.knn(rows[:50], rows, 5)
    ft.Index(256, bits=1).add(rows)
    ft.proximity.kmeans(rows, 80, seed=0)
rows = ft.read_vectors({str(tmp_path / "rows.npy")!r})
work(rows[:2000])
before = peak()
work(rows)
print(peak() - before)
"""
    assert int(python("-c", program).stdout) < 150e6  # As float32, the rows would take 410 MB.
