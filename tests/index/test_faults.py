"""Odd paths, damage, too little memory and Ctrl-C."""

import copy
import io
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._index.storage import files
from fuzzing import fuzz_loader
from support import clustered, python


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
