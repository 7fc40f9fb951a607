"""Files, state_dicts and copies."""

import copy
import gzip
import io
import json
import pickle
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import fjlt_torch as ft
from fjlt_torch._format import contents, files
from fjlt_torch._format import safetensors as layout
from fjlt_torch._index import costs, maintenance
from fjlt_torch._index.calibration import queries as kinds
from fjlt_torch._index.module import exported
from support import ROOT, clustered, python, uncalibrated, view_of, with_lists

FIXTURES = ROOT / "tests/fixtures"
RECORDED = {
    f"{path.parent.name}/{name}": recorded
    for path in sorted(FIXTURES.glob("format*/answers.json"))
    for name, recorded in json.loads(path.read_text()).items()
}


@pytest.fixture(autouse=True)
def _lists_for_few_rows(monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 150)
    monkeypatch.setattr(kinds, "EACH", 32)


def lived_in(metric="l2", count=2000, device="cpu"):
    """An index with lists, newer rows, removed rows and ids of its own, and some queries."""
    points = clustered(count + 5, 24).to(device)
    queries, rows = (points > 0 if metric == "hamming" else points).tensor_split([5])
    index = ft.Index(24, metric, seed=0, device=device)
    for part in torch.arange(count).split(count - count // 30):
        index.add(rows[part], 3 * part)
        with_lists(index).search(queries, 3, eps=0)
    index.remove([0, 30])
    return index, queries


def answers(index, queries):
    promises = ({"eps": 0}, {"recall": 0.9})
    return [part.tolist() for promise in promises for part in index.search(queries, 4, **promise)]


@pytest.mark.parametrize("metric", ["l2", "ip", "hamming"])
def test_copies_are_equal_and_independent(place, tmp_path, metric):
    index, queries = lived_in(metric, place.size(2000, 60), place.device)
    expected, path, stream = answers(index, queries), tmp_path / "index", io.BytesIO()
    index.save(path)
    torch.save(index.state_dict(), stream)
    stream.seek(0)
    empty = ft.Index(24, metric, device=place.device)
    empty.load_state_dict(torch.load(stream, weights_only=True))
    twins = [ft.load(path, device=place.device), empty]
    twins += [pickle.loads(pickle.dumps(index)), copy.deepcopy(index)]
    twins += [ft.load(str(path), mmap=True).to(place.device)]
    for twin in twins:
        assert answers(twin, queries) == expected
        twin.upsert(queries, [3, 6, 9, 12, 15])
        twin.remove([18])
        assert (twin.search(queries, 4, eps=0).ids != 18).all()
    assert (
        answers(index, queries) == answers(ft.load(path, device=place.device), queries) == expected
    )


def test_an_index_inside_a_model():
    index, queries = lived_in()
    source = torch.nn.Sequential(ft.FJLT(24, 24, seed=0), index)
    target = torch.nn.Sequential(ft.FJLT(24, 24, seed=1), ft.Index(24))
    target.load_state_dict(source.state_dict(), strict=True)
    assert answers(target[1], queries) == answers(index, queries)
    with pytest.raises(RuntimeError, match="'dim': 25"):
        ft.Index(25).load_state_dict(index.state_dict())


def test_removed_rows_are_not_saved(tmp_path):
    index, secret = lived_in()[0], torch.full((24,), 1234.5678)
    index.remove(index.add(secret))
    index.save(tmp_path / "index")
    assert secret.numpy().tobytes() not in (tmp_path / "index").read_bytes()


@pytest.mark.parametrize("mmap", [False, True])
def test_a_cut_file_or_a_flipped_byte_is_refused(tmp_path, mmap):
    path = tmp_path / "index"
    lived_in(count=200)[0].save(path)
    whole = path.read_bytes()
    damaged = [whole[:length] for length in (0, 5, 100, len(whole) // 2, len(whole) - 1)]
    for at in [*range(0, 2000, 7), *range(2000, len(whole), 499)]:
        damaged.append(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            ft.load(path, mmap=mmap)


@pytest.mark.parametrize("metric", ["l2", "hamming"])
def test_contents_are_checked_even_when_checksums_match(tmp_path, metric):
    state, path = exported(lived_in(metric, 400)[0]), tmp_path / "index"
    indices = [
        name
        for name in state
        if state[name].dtype in (torch.int32, torch.int64) and state[name].numel()
    ]
    changes = [{name: torch.full_like(state[name], 2**30)} for name in indices]
    changes += [{name: state[name].double()} for name in state]
    changes += [
        {name: state[name][..., :-1]}
        for name in state
        if "held_out" not in name and state[name].numel()
    ]
    for change in changes:
        files.write(path, state | change)
        with pytest.raises(ValueError, match=r"damaged|not a saved"):
            ft.load(path)


def test_other_files(tmp_path):
    path = tmp_path / "index"
    with pytest.raises(FileNotFoundError, match="no file"):
        ft.load(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        ft.Index(2).save(path / "inside")
    safetensors.torch.save_file({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not a saved index"):
        ft.load(path)
    files.write(path, contents.with_header({}, {"format": 99}))
    with pytest.raises(ValueError, match="format 99"):
        ft.load(path)


def test_a_write_that_fails_halfway(tmp_path, monkeypatch):
    (index, queries), path = lived_in(), tmp_path / "index"
    index.save(path)

    def disk_full(tensors):
        yield b"half"
        raise OSError("no space left")

    monkeypatch.setattr(layout, "encoded", disk_full)
    with pytest.raises(OSError, match="no space"):
        ft.Index(3).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert answers(ft.load(path), queries) == answers(index, queries)


def test_a_process_killed_in_mid_save(tmp_path):
    (index, queries), path = lived_in(), tmp_path / "index"
    index.save(path)
    # The kernel kills the child at the moment that a file of its own passes 100 kB.
    program = f"""
import resource, signal, torch, fjlt_torch as ft
index = ft.Index(64)
index.add(torch.randn(5000, 64))
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
index.save({str(path)!r})
"""
    assert python("-B", "-c", program, check=False).returncode == -signal.SIGXFSZ
    assert sorted(file.suffix for file in tmp_path.iterdir()) == ["", ".partial"]
    assert answers(ft.load(path), queries) == answers(index, queries)


def test_every_format_has_a_fixture():
    assert len({name.partition("/")[0] for name in RECORDED}) == contents.FORMAT


def test_format_2_gets_new_tables_and_gives_the_same_answers():
    index, recorded = ft.load(FIXTURES / "format2/narrow.safetensors"), RECORDED["format2/narrow"]
    assert index.build().search(recorded["queries"], 3, recall=0.99).ids.tolist() == recorded["ids"]
    assert index.stats().cells


@pytest.mark.parametrize(
    "name", [name for name in RECORDED if "format3" in name and "embedded" not in name]
)
def test_format_3_keeps_its_tables(name, monkeypatch):
    monkeypatch.setattr(maintenance, "built", None)
    index, recorded = ft.load(FIXTURES / f"{name}.safetensors"), RECORDED[name]
    queries = torch.tensor(recorded["queries"], dtype=getattr(torch, recorded["dtype"]))
    assert index.stats().cells
    assert index.search(queries, recorded["k"], recall=0.99).ids.tolist() == recorded["ids"]


def test_format_4_keeps_its_lists_strings_and_attributes():
    index = ft.load(FIXTURES / "format4/strings.safetensors")
    assert index.stats().cells and "row 0" not in index
    assert index.keys(index.select({"word": "é3", "number": slice(20)})).tolist() == [
        "row 3",
        "row 10",
        "row 17",
    ]
    assert index.attributes("row 8")["when"] == np.datetime64("2020-01-09")


def test_format_5_keeps_its_digits_and_the_traits_of_its_columns():
    index = ft.load(FIXTURES / "format5/float64.safetensors")
    assert index.get(0).tolist() == [1e9 + 0.25] * 4
    assert index.select({"share": 0.7}).tolist() == [7]
    with pytest.raises(TypeError, match="time zone"):
        index.select({"when": np.datetime64("2020-01-01")})
    assert ft.load(FIXTURES / "format5/merged.safetensors").stats().largest_error > 2


def test_a_file_is_in_the_safetensors_format(tmp_path):
    index = lived_in()[0]
    index.save(tmp_path / "index")
    torch.testing.assert_close(safetensors.torch.load_file(tmp_path / "index"), exported(index))


def test_file_objects(tmp_path):
    (first, queries), second, stream = lived_in(), ft.PoissonIndex(3, 0.5), io.BytesIO(b"before")
    stream.seek(6)
    first.save(stream)
    second.save(stream)
    stream.seek(6)
    assert answers(ft.load(stream), queries) == answers(first, queries)
    assert type(ft.load(stream)) is ft.PoissonIndex
    with gzip.open(tmp_path / "index.gz", "wb") as file:
        first.save(file)
    with gzip.open(tmp_path / "index.gz") as file:
        assert len(ft.load(file)) == len(first)
    with pytest.raises(TypeError, match="binary"):
        first.save(io.StringIO())
    with pytest.raises(ValueError, match="needs a path"):
        ft.load(stream, mmap=True)


@pytest.mark.parametrize("name", RECORDED)
def test_files_of_every_format_still_open(name):
    index, recorded = ft.load(FIXTURES / f"{name}.safetensors"), RECORDED[name]
    queries = torch.tensor(recorded["queries"], dtype=getattr(torch, recorded["dtype"]))
    assert len(index) == recorded["rows"]
    distances, ids = index.search(queries, recorded["k"], **recorded["options"])
    assert ids.tolist() == recorded["ids"]
    torch.testing.assert_close(distances, torch.tensor(recorded["distances"]))


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize("bits", [None, 8])
def test_a_write_to_a_mapped_index_takes_little_memory(tmp_path, bits):
    def own_memory():
        return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    rows, index = torch.randn(40_000, 512), ft.Index(512, bits=bits, seed=0)
    uncalibrated(index)
    index.add(rows)
    files.write(tmp_path / "index", exported(index))
    saved, index = (tmp_path / "index").read_bytes(), ft.load(tmp_path / "index", mmap=True)
    uncalibrated(index)
    address, before = view_of(index).store.vectors.data_ptr(), own_memory()
    index.upsert(rows[:3] + 1, [5, 6, 10**6])
    assert own_memory() - before < 8e6 and view_of(index).store.vectors.data_ptr() == address
    index.add(rows[:2000] - 1)
    for twin in (index, copy.deepcopy(index)):
        expected = torch.cat([rows[4:5], rows[:2] + 1, rows[-1:], rows[1999:2000] - 1])
        torch.testing.assert_close(
            twin.get([4, 5, 6, 39_999, 10**6 + 2000]), expected, atol=0.1, rtol=0
        )
    assert (tmp_path / "index").read_bytes() == saved


@pytest.mark.parametrize("how", ["save", "state_dict", "pickle"])
@pytest.mark.parametrize("size", [30, 1000])
def test_a_removed_outlier_is_not_kept_as_a_centre(how, size):
    rows = torch.cat([torch.randn(5000, 16), torch.full((1, 16), float(size))])
    index = ft.Index(16, seed=0)
    index.add(rows)
    index.build().remove(5000)
    if how == "save":
        index.save(file := io.BytesIO())
        twin = ft.load(io.BytesIO(file.getvalue()))
    elif how == "pickle":
        twin = pickle.loads(pickle.dumps(index))
    else:
        (twin := ft.Index(16)).load_state_dict(index.state_dict())
    lengths = view_of(twin).main.lists.centres.points.norm(dim=1)
    assert lengths.max() < 5 * lengths.median()
