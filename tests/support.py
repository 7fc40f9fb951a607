"""Data, brute-force answers and shared indexes for the tests. No answer uses the code under test."""

import copy
import functools
import hashlib
import math
import operator
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import cpu
from fjlt_torch._index.module import engine_of

ROOT = Path(__file__).parent.parent
FLOATS = [torch.float32, torch.float64, torch.float16, torch.bfloat16]


# A processor without AVX-512 runs that path in plain C++. The variable asks for that on any processor.
_IMITATES = "vnni" not in cpu.INSTRUCTION_SETS or "FJLT_TEST_PLAIN_AVX512" in os.environ
INSTRUCTION_SETS = cpu.INSTRUCTION_SETS + ["plain_avx512"] * (
    _IMITATES and platform.machine() == "x86_64"
)


def instruction_set(name):
    if name != "plain_avx512":
        return cpu.use_instruction_set(name)
    from tests.native.plain_avx512 import extension

    return mock.patch.object(cpu, "_native", extension())


class Place(NamedTuple):
    backend: str
    device: torch.device
    launches: list
    emulated: bool

    def size(self, full, small):
        """The emulator runs some hundreds of times slower than the CPU's own kernels."""
        return small if self.emulated else full

    def put(self, data, dtype=None):
        return torch.as_tensor(data, dtype=dtype, device=self.device)


def from_package(package, name):
    """A function of a package that may be missing. Calling it then skips the test."""

    def call(*arguments, **named):
        return operator.attrgetter(name)(pytest.importorskip(package))(*arguments, **named)

    call.__name__ = f"{package}.{name}"
    return call


polars_series, polars_frame = from_package("polars", "Series"), from_package("polars", "DataFrame")
hugging_face_dataset = from_package("datasets", "Dataset.from_dict")


def python(*arguments, check=True, timeout=600, **variables):
    """Runs a fresh Python, with these environment variables."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'kernels'}"} | variables,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def view_of(index):
    """The index's current version, for the few tests of what the public interface does not show."""
    return engine_of(index).view


def uncalibrated(index):
    """Makes builds quick, for tests whose searches are exact."""
    engine_of(index).update(
        lambda view: view._replace(settings=view.settings._replace(calibrates=False))
    )
    return index


def with_lists(index):
    """Builds them if there are none. Lists that exist are left to follow the writes."""
    return index if index.stats().cells else index.build()


_built = {}


def built_once(rows, metric="l2", **options):
    """A built index of these rows. Tests share the build, and each gets its own copy to change."""
    key = hashlib.sha256(rows.contiguous().numpy()).digest(), rows.shape, metric, *options.items()
    if key not in _built:
        index = ft.Index(rows.shape[1], metric, seed=0, **options)
        index.add(rows)
        with ft.use_backend("cpu"):
            _built[key] = index.build()
    return copy.deepcopy(_built[key])


def bytes_allocated(call):
    """The total size of the CPU tensors that a call makes."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    return sum(max(0, event.self_cpu_memory_usage) for event in profile.events())


def hadamard_entries(rows, columns):
    """H[i, j] = (-1) ** popcount(i & j), for the given i and j."""
    both = np.asarray(rows)[:, None] & np.asarray(columns)[None, :]
    for shift in (16, 8, 4, 2, 1):
        both ^= both >> shift
    return torch.from_numpy(1.0 - 2 * (both & 1))


def spiky(width):
    """One-hot, constant, Hadamard-row and short flat vectors, of unit length."""
    flat = [torch.arange(width) < count for count in (2, 4, 8, 16, 32)]
    rows = torch.cat(
        [
            torch.eye(8, width),
            torch.stack(flat).float(),
            hadamard_entries([0, 1, 5, 37], range(width)).float(),
        ]
    )
    return rows / rows.norm(dim=1, keepdim=True)


def clustered(count, dim, seed=0, clusters=30, latent=12):
    """Overlapping clusters near a subspace. All seeds draw from one distribution."""
    fixed, own = torch.Generator().manual_seed(dim), torch.Generator().manual_seed(seed + 10**6)
    centres = 1.5 * torch.randn(clusters, latent, generator=fixed)
    basis = torch.randn(latent, dim, generator=fixed)
    points = centres[torch.randint(clusters, (count,), generator=own)]
    points = points + torch.randn(count, latent, generator=own)
    return points @ basis + 0.3 * torch.randn(count, dim, generator=own)


def outliers(x):
    x[::37] *= 1e12
    return x


HARD = {
    "plain": lambda x: x,
    "offset": lambda x: x + 1e6,
    "huge": lambda x: x * 1e17,
    "tiny": lambda x: x * 1e-25,
    "outliers": outliers,
    "duplicates": lambda x: x[torch.arange(len(x)) % 7],
    "far clusters": lambda x: x * 1e-2 + 1e4 * (torch.arange(len(x))[:, None] % 3),
    "zeros": lambda x: x * (torch.arange(len(x))[:, None] % 2),
}


@functools.cache
def digits():
    """scikit-learn's copy of the 1,797 handwritten digits of Alpaydin and Kaynak, 64 wide."""
    from sklearn.datasets import load_digits

    return torch.from_numpy(load_digits().data).float()


@functools.cache
def patches(side=32, step=16):
    """Distinct grey crops of scikit-learn's two sample photographs, shuffled."""
    from sklearn.datasets import load_sample_images

    images = torch.from_numpy(np.stack(load_sample_images().images)).float().mean(3)
    crops = (
        images.unfold(1, side, step).unfold(2, side, step).reshape(-1, side * side).unique(dim=0)
    )
    return crops[torch.randperm(len(crops), generator=torch.Generator().manual_seed(0))]


def all_distances(queries, rows, metric="l2"):
    """float64, on the CPU. Hamming rows are bool."""
    q, x = torch.as_tensor(queries).cpu().double(), torch.as_tensor(rows).cpu().double()
    if metric == "ip":
        return -(q @ x.T)
    if metric == "cosine":
        q, x = (torch.nn.functional.normalize(v, dim=1, eps=1e-300) for v in (q, x))
        return (1 - q @ x.T).clamp(0, 2)
    p = {"l2": 2, "l1": 1, "hamming": 0, "unequal": 0}[metric]
    return torch.cdist(q, x, p, compute_mode="donot_use_mm_for_euclid_dist")


def assert_within(found, truth, eps=0.0):
    """Results are distinct rows at their true distances, within 1 + eps at every rank."""
    distances, ids = found[0].cpu().double(), found[1].cpu()
    best = truth.topk(ids.shape[1], largest=False).values
    assert (ids >= 0).all()
    assert (ids.sort(1).values.diff() > 0).all()
    torch.testing.assert_close(distances, truth.gather(1, ids), rtol=1e-6, atol=1e-12)
    assert (distances.diff() >= 0).all()
    assert (distances <= best + (eps + 1e-6) * best.abs() + 1e-12).all()


def recall_of(found, truth):
    """The share of results that are no farther than the true k-th."""
    ids = found[1].cpu()
    kth = truth.topk(ids.shape[1], largest=False).values[:, -1:]
    return float(((truth.gather(1, ids.clamp(min=0)) <= kth) & (ids >= 0)).double().mean())


def assert_rounded(result, exact, dtype):
    """As near as one rounding to `dtype`, plus the error of the sums."""
    assert result.dtype == dtype
    sums = torch.finfo(torch.promote_types(dtype, torch.float32)).eps
    torch.testing.assert_close(
        result.cpu().double(),
        exact,
        rtol=0.51 * torch.finfo(dtype).eps,
        atol=16 * sums * float(exact.abs().max()) + 1e-7 * (dtype == torch.float16),
    )


def bits(packed):
    return torch.from_numpy(np.unpackbits(packed, axis=-1))


def best_of(distances, names, k, padding):
    """The k least (distance, name) of each row, where an infinite distance is no candidate."""
    by_name = names.argsort()
    padded = torch.nn.functional.pad(distances[:, by_name], (0, k), value=math.inf)
    best, at = (part[:, :k] for part in padded.sort(dim=1, stable=True))
    found = names[by_name][at.clamp(max=len(names) - 1)]
    return [best.masked_fill(best == math.inf, padding), found.masked_fill(best == math.inf, -1)]


def rotation_matrix(signs, width):
    """M with rotate(x) = x @ M, from the definition."""
    window, half = 1 << (width.bit_length() - 1), width // 2
    matrix = torch.eye(width, dtype=torch.float64)
    for step, own in enumerate(signs):
        part = slice(width - window, None) if step % 2 else slice(0, window)
        diagonal = 1.0 - 2 * torch.from_numpy(np.unpackbits(own, bitorder="little"))[:window]
        matrix[:, part] = (
            matrix[:, part]
            * diagonal
            @ hadamard_entries(range(window), range(window))
            / window**0.5
        )
        if step % 2 and window < width:
            low, high = matrix[:, :half] / 2**0.5, matrix[:, -half:] / 2**0.5
            matrix[:, :half], matrix[:, -half:] = low + high, low - high
    return matrix
