"""Fixtures that run a test on every backend. Without a GPU, Triton runs in its interpreter."""

import contextlib
import functools
import gc
import importlib.util
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

import fjlt_torch as ft
from fjlt_kernels import cpu
from fjlt_torch._index.ivf import segments
from support import Place, python

# These build many indexes, or measure rates over many seeds.
SLOW_FILES = {
    f"test_{name}.py"
    for name in (
        "compact",
        "docs",
        "intrinsic",
        "knn",
        "narrow_tables",
        "promise",
        "promises",
        "pytorch",
        "recall",
        "sizing",
    )
}


def pytest_collection_modifyitems(items):
    """Beside those marked by hand: whatever runs in Triton's interpreter, or on the slower versions,
    on several ranks, or in the slow files."""
    for item in items:
        given = getattr(item, "callspec", None)
        names = {given.params.get(name) for name in ("place", "version")} if given else set()
        slower = names & {"triton", "cpu-portable"} or "on_ranks" in item.fixturenames
        if slower or item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """What is imported stays to the end, so the garbage collector need not walk it again and again."""
    gc.freeze()


@contextlib.contextmanager
def _placed(name):
    backend, _, instructions = name.partition("-")
    with contextlib.ExitStack() as stack:
        launches = []
        if backend == "triton":
            if importlib.util.find_spec("triton") is None:
                pytest.skip("Triton is not installed")
            from fjlt_kernels.triton.launch import record

            launches = stack.enter_context(record())
        if instructions:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(3)
            stack.enter_context(cpu.use_instruction_set(instructions))
        stack.enter_context(ft.use_backend(backend))
        on_gpu = backend == "triton" and torch.cuda.is_available()
        yield Place(backend, torch.device("cuda:0" if on_gpu else "cpu"), launches)


@pytest.fixture(params=["cpu", "reference", "triton"])
def place(request):
    with _placed(request.param) as found:
        yield found


@pytest.fixture(params=[*(f"cpu-{name}" for name in cpu.INSTRUCTION_SETS), "reference", "triton"])
def version(request, monkeypatch):
    """Every version of the kernels. Fresh outputs are poisoned, so that one left unwritten shows."""
    new_empty, empty_like = torch.Tensor.new_empty, torch.empty_like

    def poisoned(tensor):
        return tensor.fill_(torch.nan if tensor.is_floating_point() else 113)

    monkeypatch.setattr(torch.Tensor, "new_empty", lambda *a, **k: poisoned(new_empty(*a, **k)))
    monkeypatch.setattr(torch, "empty_like", lambda *a, **k: poisoned(empty_like(*a, **k)))
    with _placed(request.param) as found:
        yield found
        assert found.launches or found.backend != "triton", "no Triton kernel was launched"


@pytest.fixture(params=["flat", "lists"])
def tables(request, monkeypatch):
    """Gives an index of a few rows each kind of table, for exact searches. The CPU builds the lists."""
    monkeypatch.setattr(segments, "FEWEST_ROWS", 10**9 if request.param == "flat" else 50)

    def build(index):
        index._calibrates = False
        if index.device.type == "cpu" and ft.backend("cpu") == "triton":
            with ft.use_backend("cpu"):
                return index.build()
        return index.build()

    return build


@pytest.fixture(autouse=True, scope="session")
def _quicker_interpreter():
    """Triton's interpreter patches its language at every inner call. Once a launch is enough.
    It builds its table of dtypes for every operation, where once is enough too.

    This also runs the programs of each launch in a random order, as a GPU may.
    """
    with pytest.MonkeyPatch.context() as patch:
        if importlib.util.find_spec("triton") is not None:
            from triton.runtime import interpreter

            once = functools.cache(interpreter._patch_lang)
            launch = interpreter.GridExecutor.__call__

            def afresh(*arguments, **options):
                once.cache_clear()
                return launch(*arguments, **options)

            look_up, known = interpreter._get_np_dtype, {}

            def np_dtype(dtype):
                if dtype.scalar.name not in known:
                    known[dtype.scalar.name] = look_up(dtype)
                return known[dtype.scalar.name]

            builder, order = interpreter.InterpreterBuilder, []
            set_size, set_place = builder.set_grid_dim, builder.set_grid_idx

            def shuffle(self, count, *rest):
                order[:] = random.sample(range(count), count)
                set_size(self, count, *rest)

            patch.setattr(builder, "set_grid_dim", shuffle)
            patch.setattr(
                builder, "set_grid_idx", lambda self, x, *rest: set_place(self, order[x], *rest)
            )
            patch.setattr(interpreter, "_patch_lang", once)
            patch.setattr(interpreter, "_get_np_dtype", np_dtype)
            patch.setattr(interpreter.GridExecutor, "__call__", afresh)
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def on_ranks():
    """Calls a test module's function(rank, folder) in fresh processes that talk on loopback."""

    def call(function, count, folder):
        def one(rank):
            program = (
                f"import pathlib, runpy, sys; sys.path.insert(0, {os.path.dirname(__file__)!r}); "
                f"runpy.run_path({function.__code__.co_filename!r})[{function.__name__!r}]"
                f"({rank}, pathlib.Path({str(folder)!r}))"
            )
            python("-c", program, timeout=180, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")

        with ThreadPoolExecutor(count) as pool:
            list(pool.map(one, range(count)))

    return call
