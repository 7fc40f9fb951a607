"""Fixtures that run a test on every backend. Without a GPU, Triton's kernels run in the emulator."""

import contextlib
import gc
import importlib.util
import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._index import costs
from support import INSTRUCTION_SETS, Place, instruction_set, python, uncalibrated

# The modules that are about one optional package, and are left out where that is missing.
_ABOUT = {
    "adapters/test_faiss.py": "faiss",
    "adapters/test_langchain.py": "langchain_tests",
    "adapters/test_trak.py": "trak",
    "applications/test_plot.py": "matplotlib",
}
collect_ignore = [path for path, package in _ABOUT.items() if not importlib.util.find_spec(package)]


def pytest_collection_finish():
    """What is imported stays to the end, so the garbage collector need not walk it again and again."""
    gc.freeze()


@pytest.fixture
def emulate():
    """The function that starts the emulator, for a test that chooses its options."""
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        pytest.skip("needs the emulator, which does not run beside a GPU: use --suite emulated")
    from tests.emulator import emulate

    return emulate


@pytest.fixture
def emulated(request, emulate):
    """Provides the device "cuda" through the emulator."""
    with emulate(request.config.getoption("capability")) as gpu:
        yield gpu


@pytest.fixture
def gpu(request):
    """Provides the device "cuda". The value is the emulator, or None if the GPU is real."""
    pytest.importorskip("triton")
    return None if torch.cuda.is_available() else request.getfixturevalue("emulated")


@pytest.fixture
def card():
    """For what only a real GPU can show."""
    if not torch.cuda.is_available():
        pytest.skip("needs a real GPU")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@contextlib.contextmanager
def _placed(request):
    backend, _, instructions = request.param.partition("-")
    with contextlib.ExitStack() as stack:
        if backend == "triton":
            emulated = request.getfixturevalue("gpu") is not None
            from fjlt_kernels.triton.launch import record

            # The backend is left to follow the device, so that a test may also use CPU tensors. A
            # kernel that falls back to the reference then fails the test through its warning.
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("error", "fjlt-torch is using its slow")
            yield Place(backend, torch.device("cuda:0"), stack.enter_context(record()), emulated)
            return
        if instructions:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(3)
            stack.enter_context(instruction_set(instructions))
        stack.enter_context(ft.use_backend(backend))
        yield Place(backend, torch.device("cpu"), [], False)


@pytest.fixture(params=["cpu", "reference", "triton"])
def place(request):
    with _placed(request) as found:
        yield found


@pytest.fixture(params=["cpu", "triton"])
def fast_place(request, monkeypatch):
    """The backends that keep tables, and so can miss a neighbour. A GPU uses its lists as for many rows."""
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -math.inf)
    with _placed(request) as found:
        yield found


@pytest.fixture(params=[*(f"cpu-{name}" for name in INSTRUCTION_SETS), "reference", "triton"])
def version(request):
    """Every version of the kernels. Fresh outputs are poisoned, so that one left unwritten shows."""

    def poisoning(make):
        def made(*arguments, **named):
            tensor = make(*arguments, **named)
            return tensor.fill_(torch.nan if tensor.is_floating_point() else 113)

        return made

    with _placed(request) as found, pytest.MonkeyPatch.context() as patch:
        if not found.emulated:  # The emulator poisons all fresh memory itself.
            patch.setattr(torch.Tensor, "new_empty", poisoning(torch.Tensor.new_empty))
            patch.setattr(torch, "empty_like", poisoning(torch.empty_like))
        yield found
        assert found.launches or found.backend != "triton", "no Triton kernel was launched"


@pytest.fixture(params=["flat", "lists"])
def tables(request, monkeypatch):
    """Gives an index of a few rows each kind of table, for exact searches."""
    monkeypatch.setattr(costs, "FEWEST_ROWS", 10**9 if request.param == "flat" else 50)
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -math.inf)

    return lambda index: uncalibrated(index).build()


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
