"""hadamard, project, rotate and reduce, in every version, against their dense formulas."""

import sys

import numpy as np
import pytest
import torch

from fjlt_kernels import run
from support import hadamard_entries

DTYPES = [torch.float32, torch.float64, torch.float16, torch.bfloat16]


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


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [1, 2, 8, 16, 64, 512, 4096, 2**14, 2**17])
def test_hadamard(kernels, width, dtype):
    x = torch.randn(1 if width > 2**14 else 5, width).to(dtype)
    some = np.random.default_rng(0).permutation(width)[:16]
    exact = x.double() @ hadamard_entries(range(width), some) / width**0.5
    result = run("hadamard", kernels.put(x))
    assert_rounded(result[:, some], exact, dtype)
    assert not result.isnan().any()


def test_hadamard_in_three_passes(kernels, monkeypatch):
    if kernels.backend == "triton":
        monkeypatch.setitem(vars(sys.modules["fjlt_kernels.triton.hadamard"]), "TILE_BYTES", 1024)
    x = torch.randn(1, 2**14).half()
    exact = x.double() @ hadamard_entries(range(2**14), range(0, 2**14, 257)) / 2**7
    assert_rounded(run("hadamard", kernels.put(x))[:, ::257], exact, torch.float16)
    assert len(kernels.launches) == 3 * (kernels.backend == "triton")


def random_map(width, outputs, entries, stretch=None):
    """The arguments of `project`, and the matrix that they stand for."""
    padded = 1 << (width - 1).bit_length()
    signs = torch.randint(256, (2 * -(-width // 16),), dtype=torch.uint8)
    columns = torch.randint(padded, (outputs, entries), dtype=torch.int32)
    if stretch:
        columns = columns % stretch + stretch * torch.arange(entries, dtype=torch.int32)
    values = torch.randn(outputs, entries)
    diagonal = 1.0 - 2 * torch.from_numpy(np.unpackbits(signs, bitorder="little"))[:width]
    rows = [
        v.double() @ hadamard_entries(c, range(width)) for c, v in zip(columns, values, strict=True)
    ]
    return (signs, columns, values), torch.stack(rows) * diagonal


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("rows", "width", "outputs", "entries", "dtype"),
    [
        (3, 1, 2, 1, torch.float32),
        (19, 3, 5, 2, torch.float32),
        (1, 100, 33, 32, torch.float32),
        *((21, 200, 37, 11, dtype) for dtype in DTYPES),
        (17, 1000, 20, 70, torch.float32),
        (7, 9000, 9, 32, torch.bfloat16),
        (2, 9000, 9, 5, torch.float64),
        (2, 140_001, 3, 17, torch.float32),
    ],
)
def test_project(kernels, rows, width, outputs, entries, dtype, adjoint):
    drawn, matrix = random_map(width, outputs, entries)
    matrix = matrix if adjoint else matrix.T
    x = torch.randn(rows, len(matrix)).to(dtype)
    result = run("project", kernels.put(x), *map(kernels.put, drawn), width, adjoint)
    assert_rounded(result, x.double() @ matrix, dtype)


@pytest.mark.parametrize(
    ("rows", "width", "outputs", "entries", "stretch", "dtype"),
    [
        (1, 128, 16, 32, 4, torch.float32),
        (13, 1000, 37, 32, 32, torch.float32),
        (7, 1000, 5, 16, 64, torch.float16),
        (8, 2048, 17, 16, 128, torch.float32),
        (4, 300, 20, 48, 10, torch.float32),
    ],
)
def test_project_with_each_entry_in_its_own_stretch(
    kernels, rows, width, outputs, entries, stretch, dtype
):
    """This is how an FJLT draws P, and AVX-512 has a path for it."""
    (signs, columns, values), matrix = random_map(width, outputs, entries, stretch)
    x = torch.randn(rows, width).to(dtype)
    result = run("project", *map(kernels.put, (x, signs, columns - 2**30, values)), width, False)
    assert_rounded(result, x.double() @ matrix.T, dtype)


def test_project_sums_several_blocks_in_one_program(kernels, monkeypatch):
    if kernels.backend == "triton":
        monkeypatch.setitem(vars(sys.modules["fjlt_kernels.triton.project"]), "_BUSY", 4)
    drawn, matrix = random_map(40_000, 4, 8)
    x = torch.randn(2, 40_000)
    result = run("project", kernels.put(x), *map(kernels.put, drawn), 40_000, False)
    assert_rounded(result, x.double() @ matrix.T, torch.float32)


@pytest.mark.parametrize("adjoint", [False, True])
def test_project_wraps_columns_that_are_out_of_range(kernels, adjoint):
    (signs, columns, values), matrix = random_map(50, 6, 16)
    wild = columns + 64 * torch.randint(-(2**24), 2**24, columns.shape, dtype=torch.int32)
    matrix = matrix if adjoint else matrix.T
    for rows in (1, 20):
        x = torch.randn(rows, len(matrix))
        result = run("project", *map(kernels.put, (x, signs, wild, values)), 50, adjoint)
        assert_rounded(result, x.double() @ matrix, torch.float32)


@pytest.mark.parametrize("norm", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.uint8])
@pytest.mark.parametrize(("dim", "padded", "width"), [(5, 16, 16), (200, 208, 208), (100, 128, 32)])
def test_rotate(kernels, dim, padded, width, dtype, norm):
    x, origin = (100 * torch.rand(7, dim)).to(dtype), torch.randn(padded)
    signs = torch.randint(256, (3, padded // 8), dtype=torch.uint8)
    exact = x.double() / (x.double().norm(dim=1, keepdim=True) if norm else 1)
    exact = torch.nn.functional.pad(exact, (0, padded - dim)) * 4 - origin
    window = 1 << (padded.bit_length() - 1)
    for turn, part in enumerate([slice(0, window), slice(padded - window, None), slice(0, window)]):
        diagonal = 1.0 - 2 * torch.from_numpy(np.unpackbits(signs[turn], bitorder="little"))
        mix = hadamard_entries(range(window), range(window)) / window**0.5
        exact[:, part] = (exact * diagonal)[:, part] @ mix
    result = run("rotate", *map(kernels.put, (x, origin, signs)), 4.0, norm, width)
    assert_rounded(result, exact[:, :width], torch.float32)


@pytest.mark.parametrize(("dtype", "norm"), [(torch.float32, 0), (torch.half, 1), (torch.uint8, 0)])
@pytest.mark.parametrize(("rows", "dim", "width"), [(1, 30, 16), (29, 200, 48), (14, 96, 64)])
def test_reduce(kernels, rows, dim, width, dtype, norm):
    padded = 16 * -(-dim // 16)
    x, origin = (100 * torch.rand(rows, dim)).to(dtype), torch.randn(padded)
    basis = torch.linalg.qr(torch.randn(padded, width).double()).Q
    basis[:, -1] = 0
    centred = x.double() / (x.double().norm(dim=1, keepdim=True) if norm else 1)
    centred = torch.nn.functional.pad(centred, (0, padded - dim)) * 4 - origin
    exact = centred @ basis
    exact[:, -1] = 0.5 * (centred - exact @ basis.T).norm(dim=1)
    panels = torch.stack(basis.float().split(16, 1))
    assert_rounded(
        run("reduce", *map(kernels.put, (x, origin, panels)), 4.0, norm, 0.5), exact, torch.float32
    )
