"""Files, state_dicts and copies."""

import copy
import io
import json
import pickle
import signal

import pytest
import safetensors.torch
import torch

import fjlt_torch as ft
from fjlt_torch._index import saving
from support import ROOT, clustered, python

FIXTURES = ROOT / "tests/fixtures"
RECORDED = {
    f"{path.parent.name}/{name}": recorded
    for path in sorted(FIXTURES.glob("format*/answers.json"))
    for name, recorded in json.loads(path.read_text()).items()
}


def lived_in(metric="l2", count=2000, device="cpu"):
    """An index with two segments, removed rows and ids of its own, and some queries."""
    points = clustered(count + 5, 24).to(device)
    queries, rows = (points > 0 if metric == "hamming" else points).tensor_split([5])
    index = ft.Index(24, metric, seed=0, device=device)
    for part in torch.arange(count).split(count - count // 30):
        index.add(rows[part], 3 * part)
        index.search(queries, 3, eps=0)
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
    if not place.interpreted:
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
    for at in [*range(0, 1500, 7), *range(1500, len(whole), 499)]:
        damaged.append(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            ft.load(path, mmap=mmap)


@pytest.mark.parametrize("metric", ["l2", "hamming"])
def test_contents_are_checked_even_when_checksums_match(tmp_path, metric):
    state, path = lived_in(metric, 400)[0].state_dict(), tmp_path / "index"
    indices = [name for name in state if state[name].dtype in (torch.int32, torch.int64)]
    changes = [{name: torch.full_like(state[name], 2**30)} for name in indices]
    changes += [{name: state[name].double()} for name in state]
    changes += [{name: state[name][..., :-1]} for name in state if "held_out" not in name]
    for change in changes:
        saving.write(path, state | change)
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
    saving.write(path, saving.with_header({}, {"format": 99}))
    with pytest.raises(ValueError, match="format 99"):
        ft.load(path)


def test_a_write_that_fails_halfway(tmp_path, monkeypatch):
    (index, queries), path = lived_in(), tmp_path / "index"
    index.save(path)

    def disk_full(tensors, target, metadata):
        target.write_bytes(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(safetensors.torch, "save_file", disk_full)
    with pytest.raises(OSError, match="no space"):
        ft.Index(3).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert answers(ft.load(path), queries) == answers(index, queries)


def test_a_process_killed_in_mid_save(tmp_path):
    (index, queries), path = lived_in(), tmp_path / "index"
    index.save(path)
    # The kernel kills the child at the moment that a file of its own passes 100 kB.
    program = f"""
import resource, signal, torch, fjlt_torch as ft, safetensors.torch
index = ft.Index(64)
index.add(torch.randn(5000, 64))
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
index.save({str(path)!r})
"""
    assert python("-B", "-c", program, check=False).returncode == -signal.SIGXFSZ
    assert len(list(tmp_path.iterdir())) > 1
    assert answers(ft.load(path), queries) == answers(index, queries)


def test_every_format_has_a_fixture():
    assert len({name.partition("/")[0] for name in RECORDED}) == saving.FORMAT


def test_format_2_keeps_its_axes_copies_and_calibration():
    index, recorded = ft.load(FIXTURES / "format2/narrow.safetensors"), RECORDED["format2/narrow"]
    forest = index._state.tables
    assert forest.segments[0].space.axes and forest.segments[0].spill and forest.efforts
    assert index.search(recorded["queries"], 3, recall=0.9).ids.tolist() == recorded["ids"]


@pytest.mark.parametrize("name", RECORDED)
def test_files_of_every_format_still_open(name):
    index, recorded = ft.load(FIXTURES / f"{name}.safetensors"), RECORDED[name]
    queries = torch.tensor(recorded["queries"], dtype=getattr(torch, recorded["dtype"]))
    assert len(index) == recorded["rows"]
    distances, ids = index.search(queries, recorded["k"], **recorded["options"])
    assert ids.tolist() == recorded["ids"]
    torch.testing.assert_close(distances, torch.tensor(recorded["distances"]))
