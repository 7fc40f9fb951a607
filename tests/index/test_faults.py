"""Odd paths, damage, too little memory and Ctrl-C."""

import copy
import io
import json
import os
import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch

import fjlt_torch as ft
from fjlt_torch._format import files
from fjlt_torch._format.contents import with_header
from fjlt_torch._index import maintenance
from fuzzing import fuzz_loader
from support import bytes_allocated, clustered, python, uncalibrated, view_of


def small(count=50):
    index = ft.Index(8, seed=0)
    index.add(clustered(count, 8))
    return index


@pytest.mark.parametrize("name", ["n" * 250, b"\xff\xfe", "a[*]b"])
@pytest.mark.parametrize("mmap", [False, True])
def test_odd_names(tmp_path, name, mmap):
    path = os.path.join(os.fsencode(tmp_path), os.fsencode(name))
    small().save(path)
    assert len(ft.load(path, mmap=mmap)) == 50
    assert len(os.listdir(tmp_path)) == 1


def test_a_fifo_is_written_to(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(ft.load, path)
        small().save(path)
    assert len(loaded.result()) == 50 and path.is_fifo()


def test_errors_have_the_usual_types(tmp_path):
    for call in (ft.load, small().save):
        with pytest.raises(IsADirectoryError):
            call(tmp_path)
        for wrong in (3, None, io.StringIO()):
            with pytest.raises(TypeError):
                call(wrong)


def test_two_savers_at_once(tmp_path):
    def save(count):
        index = small(count)
        for _ in range(20):
            index.save(tmp_path / "index")
            assert len(ft.load(tmp_path / "index")) in (50, 60)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, (50, 60)))
    assert os.listdir(tmp_path) == ["index"]


def test_damage_under_a_mapping_gets_no_new_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "UNREAD_BYTES", 1000)
    small().save(path := tmp_path / "index")
    index = ft.load(path, mmap=True)
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(index.get(7).numpy().tobytes()))
        file.write(b"\1\2\3\4")
    for call in (
        partial(index.save, tmp_path / "other"),
        index.state_dict,
        partial(copy.copy, index),
    ):
        with pytest.raises(ValueError, match="checksum of vectors"):
            call()


def test_too_many_rows_are_refused_before_any_memory_is_taken():
    with pytest.raises(ValueError, match="past the limit"):
        ft.Index(4096).add(torch.zeros(1).expand(2**30 + 1, 4096))


def test_a_file_that_does_not_fit_in_memory(tmp_path):
    index = ft.Index(16_384)
    index.add(torch.rand(2000, 16_384))
    index.save(tmp_path / "index")
    program = f"""
import re, resource, pytest, fjlt_torch as ft
used = 1024 * int(re.findall(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[0])
resource.setrlimit(resource.RLIMIT_AS, (used + (64 << 20),) * 2)
with pytest.raises(MemoryError):
    ft.load({str(tmp_path / "index")!r})
"""
    python("-c", program)


@pytest.mark.parametrize("metric", ["hamming", "l2"])
def test_a_build_takes_at_most_three_times_the_index(metric):
    program = f"""
import torch, fjlt_torch as ft
from benchmarks.measuring import peak_memory
def filled(count):
    if {metric == "hamming"}:
        index, rows = ft.Index(2048, "hamming"), torch.randint(256, (4 * count, 256), dtype=torch.uint8)
    else:
        index, rows = ft.Index(1024), torch.randn(count // 3, 20) @ torch.randn(20, 1024)
    index.add(rows)
    return index
index = filled(50_000)
before = index.stats().total_bytes
peak = peak_memory(index.build, torch.device("cpu"))[1]
print((before + peak) / index.stats().total_bytes)
"""
    assert float(python("-c", program).stdout) <= 3


def test_a_lazy_negative_view():
    queries = torch.randn(5, 8, dtype=torch.complex64).conj().imag
    index = small()
    torch.testing.assert_close(index.search(queries, 3), index.search(queries.resolve_neg(), 3))


@pytest.mark.parametrize("call", ["filtered", "knn", "build", "project"])
def test_ctrl_c_is_heard_every_second(call):
    """Processor time, not the clock, so that a busy machine changes nothing."""
    rows, index = torch.randn(60_000, 256), ft.Index(256)
    index.add(rows[: 60_000 if call == "build" else 4000])
    work = {
        "filtered": lambda: index.search(rows.repeat(4, 1), 100, allow=range(3000)),
        "knn": lambda: ft.knn(rows, rows, 10),
        "build": index.build,
        "project": lambda: ft.FJLT(256, 256, density=1)(rows.repeat(4, 1)),
    }[call]
    heard = [time.thread_time()]

    def handler(*_):
        heard.append(time.thread_time())
        if heard[-1] - heard[0] > 1.5:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    stats, before = index.stats(), signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt):
            while True:
                work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert torch.tensor(heard).diff().max() < 1
    assert index.stats().rows == stats.rows
    assert index.search(rows[7], 1, allow=range(100)).ids == 7 if call != "build" else 7 in index


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [ft.PoissonIndex, ft.CubeIndex])
def test_a_papers_index_in_a_forked_worker(request, kind):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    rows, index = clustered(500, 32), kind(32, 1.0, seed=0)
    index.add(rows)
    index.search(rows[:50] + 0.1)
    loader = torch.utils.data.DataLoader(
        rows[:100] + 3,
        100,
        num_workers=1,
        collate_fn=lambda some: index.search(torch.stack(some)).ids.tolist(),
        timeout=30,
        multiprocessing_context="fork",
    )
    assert list(loader) == [index.search(rows[:100] + 3).ids.tolist()]


def test_fuzzed_files_are_refused_or_searched():
    opened = fuzz_loader(random.Random(0), 200)
    assert 0 < opened < 200


def test_running_out_of_memory_is_always_the_same_error():
    program = """
import re, resource, numpy as np, pytest, torch, fjlt_torch as ft
index, layer = ft.Index(256), ft.FJLT(4, 2048, seed=0)
index.add(torch.randn(70_000, 256)[:1000])
rows, narrow = torch.ones(1, 256).expand(10**6, 256), torch.ones(10**6, 4)
used = 1024 * int(re.findall(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[0])
resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
for call in (
    lambda: index.add(rows),
    lambda: index.add(np.broadcast_to(np.ones(256), (10**6, 256))),
    lambda: index.search(rows, 5),
    lambda: index.search_radius(rows, 5),
    lambda: ft.knn(rows, rows, 5),
    lambda: ft.hadamard(rows),
    lambda: layer(narrow),
    lambda: ft.DenseProjection(16_000, 16_000),
    lambda: ft.proximity.kmeans(rows, 2),
    lambda: ft.linalg.lstsq(rows[:, :200], rows[:, 0]),
):
    with pytest.raises(MemoryError) as caught:
        call()
    assert isinstance(caught.value, torch.OutOfMemoryError)
assert len(index) == 1000
"""
    python("-c", program, OMP_NUM_THREADS="1")


@pytest.mark.parametrize(
    ("kind", "limit", "room"), [("AS", -1, 32), ("AS", 2**40, 2), ("DATA", 2**40, 0)]
)
def test_a_compact_index_reserves_address_space_in_proportion_to_its_size(kind, limit, room):
    program = f"""
import resource, torch, fjlt_torch as ft
resource.setrlimit(resource.RLIMIT_{kind}, ({limit},) * 2)
index, rows = ft.Index(64, bits=8, seed=0), torch.randn(60_000, 64)
for some in rows.split(5000):
    index.add(some)
    vectors = index._engine.view.store.vectors
    print(len(getattr(vectors, "address_space", [()])[0]) / vectors.nbytes)
assert (index.get(range(60_000)) - rows).norm() < 0.01 * rows.norm()
"""
    assert max(map(float, python("-c", program).stdout.split())) == room


@pytest.mark.parametrize("ids", [2**70, [2**70], [1, 2**63], [-(2**70)], range(2**70, 2**70 + 1)])
def test_an_id_past_the_limit(ids):
    index = small()
    for call in (partial(index.add, torch.ones(np.size(ids), 8)), index.remove, index.get):
        with pytest.raises(ValueError, match=r"2\*\*63"):
            call(ids)


def test_too_many_rows_are_refused_before_they_are_copied():
    rows = np.broadcast_to(np.ones(8), (2**40, 8))
    for call in (small().add, lambda rows: small().upsert(rows, [0])):
        with pytest.raises(ValueError, match="past the limit"):
            call(rows)


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: np.save(path, np.ones((9, 8))), "a NumPy array"),
        (lambda path: torch.save(torch.ones(9), path), "a zip archive"),
        (lambda path: path.write_bytes(b"IxF2" + (8).to_bytes(4, "little") + bytes(99)), "a faiss"),
        (lambda path: path.write_bytes(b"version https://git-lfs"), "a Git LFS pointer"),
        (
            lambda path: safetensors.torch.save_file({"w": torch.ones(9).bool()}, path),
            "a safetensors",
        ),
    ],
)
def test_another_kind_of_file_is_named(tmp_path, write, words, mmap):
    write(path := tmp_path / "file.npy")
    with pytest.raises(ValueError, match=f"not a saved index. It looks like {words}"):
        ft.load(path, mmap=mmap)


@pytest.mark.parametrize("mmap", [False, True])
def test_a_file_with_more_metadata_opens(tmp_path, mmap):
    small().save(tmp_path / "index")
    with safetensors.safe_open(tmp_path / "index", "pt") as file:
        metadata = file.metadata() | {"format": "pt"}
    safetensors.torch.save_file(
        safetensors.torch.load_file(tmp_path / "index"), tmp_path / "more", metadata
    )
    assert torch.equal(ft.load(tmp_path / "more", mmap=mmap).get(range(50)), clustered(50, 8))


@pytest.mark.parametrize("options", [{}, {"metric": "ip"}, {"bits": 8}, {"dtype": torch.bfloat16}])
@pytest.mark.parametrize("built", ["before", "beside it", "after"])
@pytest.mark.parametrize("gone", ["remove", "upsert"])
def test_a_removed_outlier_leaves_no_trace(tmp_path, options, built, gone):
    """The tables' scale follows the peak. At that of the outlier, the other rows' squares underflow."""
    rows, index = clustered(4200, 16), ft.Index(16, seed=0, **options)
    uncalibrated(index)
    index.add(rows)
    if built == "before":
        index.build()
    index.add(torch.full((16,), 1e25), 9999)
    if built == "beside it":
        index.build()
    index.remove(7)
    assert view_of(index).store.extent.peak > 1e24
    index.remove(9999) if gone == "remove" else index.upsert(rows[7], 9999)
    scale = view_of(index.build()).main.table.for_rows.scale
    assert 2**18 < scale * rows.abs().max() <= 2**24
    index.save(tmp_path / "index")
    assert view_of(ft.load(tmp_path / "index")).store.extent.peak < 100 * rows.abs().max()


def test_a_file_that_holds_the_peak_of_a_removed_outlier_is_mended(tmp_path):
    index = small()
    index.save(tmp_path / "index")
    tensors = dict(files.read(tmp_path / "index", torch.device("cpu")).tensors)
    facts = json.loads(tensors.pop("header").numpy().tobytes())
    files.write(tmp_path / "old", with_header(tensors, facts | {"peak": 1e25}))
    assert view_of(ft.load(tmp_path / "old")).store.extent == view_of(index).store.extent


def test_removals_beside_a_live_outlier_read_few_rows():
    index = ft.Index(8, seed=0)
    index.add(torch.cat([torch.full((1, 8), 1e25), clustered(20_000, 8)]))
    index.remove(1)
    assert bytes_allocated(partial(index.remove, 2)) < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="It needs torch's OpenMP runtime.")
def test_a_build_borrows_only_its_own_threads_setting_and_gives_it_back(monkeypatch, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    seen = []

    def interrupted(*_):
        with ThreadPoolExecutor(1) as other:
            seen.extend([torch.get_num_threads(), other.submit(torch.get_num_threads).result()])
        raise KeyboardInterrupt

    monkeypatch.setattr(maintenance, "calibrate", interrupted)
    index = ft.Index(8, seed=0)
    index.add(torch.randn(5000, 8))
    with pytest.raises(KeyboardInterrupt):
        index.build()
    assert seen == [1, 3] and torch.get_num_threads() == 3
