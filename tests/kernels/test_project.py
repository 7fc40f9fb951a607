"""project, in every version, against its dense formula."""

import sys

import numpy as np
import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from support import FLOATS, assert_rounded, hadamard_entries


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
        *((21, 200, 37, 11, dtype) for dtype in FLOATS),
        (17, 1000, 20, 70, torch.float32),
        (70, 520, 9, 32, torch.float32),  # Several batches reuse memory that is half padding.
        (7, 9000, 9, 32, torch.bfloat16),
        (2, 9000, 9, 5, torch.float64),
        (2, 140_001, 3, 17, torch.float32),
        (5, 5000, 40, 32, torch.float16),  # A GPU's program holds two rows.
        (3, 3000, 70, 3, torch.float64),
        (2, 20_000, 6, 1, torch.float64),
        (5, 16, 300, 1, torch.float32),
        (2, 64, 9000, 2, torch.float32),  # The adjoint's input does not fit a program.
        (3, 256, 600, 32, torch.float32),  # Each column has dozens of entries.
    ],
)
def test_project(version, rows, width, outputs, entries, dtype, adjoint):
    drawn, matrix = random_map(width, outputs, entries)
    matrix = matrix if adjoint else matrix.T
    x = torch.randn(rows, len(matrix)).to(dtype)
    result = kernels.project(version.put(x), *map(version.put, drawn), width, adjoint)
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
    version, rows, width, outputs, entries, stretch, dtype
):
    """This is how an FJLT draws P, and AVX-512 has a path for it."""
    (signs, columns, values), matrix = random_map(width, outputs, entries, stretch)
    x = torch.randn(rows, width).to(dtype)
    result = kernels.project(*map(version.put, (x, signs, columns - 2**30, values)), width, False)
    assert_rounded(result, x.double() @ matrix.T, dtype)


@pytest.mark.parametrize("adjoint", [False, True])
def test_project_with_most_entries_in_one_column(version, adjoint):
    (signs, columns, values), _ = random_map(512, 50, 9)
    columns[:, 1:] = 7
    drawn = signs, columns, values
    x = torch.randn(5, 50 if adjoint else 512)
    with ft.use_backend("reference"):
        exact = kernels.project(x.double(), *drawn, 512, adjoint)
    result = kernels.project(*map(version.put, (x, *drawn)), 512, adjoint)
    assert_rounded(result, exact, torch.float32)


def test_project_sums_several_blocks_in_one_program(version, monkeypatch):
    if version.backend == "triton":
        monkeypatch.setitem(vars(sys.modules["fjlt_kernels.triton.project_forward"]), "_BUSY", 4)
    drawn, matrix = random_map(40_000, 4, 8)
    x = torch.randn(2, 40_000)
    result = kernels.project(version.put(x), *map(version.put, drawn), 40_000, False)
    assert_rounded(result, x.double() @ matrix.T, torch.float32)


@pytest.mark.parametrize("adjoint", [False, True])
def test_project_wraps_columns_that_are_out_of_range(version, adjoint):
    (signs, columns, values), matrix = random_map(50, 6, 16)
    wild = columns + 64 * torch.randint(-(2**24), 2**24, columns.shape, dtype=torch.int32)
    matrix = matrix if adjoint else matrix.T
    for rows in (1, 20):
        x = torch.randn(rows, len(matrix))
        result = kernels.project(*map(version.put, (x, signs, wild, values)), 50, adjoint)
        assert_rounded(result, x.double() @ matrix, torch.float32)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("width", "outputs", "entries", "dtype"),
    [(16_384, 40, 32, torch.float16), (9001, 1100, 37, torch.bfloat16)],
)
def test_the_route_on_tensor_cores(gpu, width, outputs, entries, dtype, adjoint):
    """The rows are ordinary, tiny, huge, infinite and zero, and one is all in a single frequency."""
    from fjlt_kernels.triton import project_half

    signs, columns, values = random_map(width, 1, 1)[0][0], *random_map(16, outputs, entries)[0][1:]
    drawn = signs, columns * 1021 % 16_384, values / 2**16
    x = torch.randn(7, outputs if adjoint else width)
    x[5] = (
        9
        if adjoint
        else 1.0 - 2 * torch.from_numpy(np.unpackbits(signs, bitorder="little"))[:width]
    )
    x *= torch.tensor([1, 2**-6, 2**13, 1, 0, 2**12, 1])[:, None]
    x[3, 2] = torch.inf
    x = x.to(dtype)
    exact = kernels.project(x.double(), *drawn, width, adjoint)
    found = project_half.project(x.cuda(), *(each.cuda() for each in drawn), width, adjoint).cpu()
    finite, unit = [0, 1, 2, 4, 5, 6], torch.finfo(dtype).eps / 2
    # torch's own product rounds the matrix and the result, and so errs by about 0.6 units.
    errors = (found.double() - exact).norm(dim=1)
    assert (errors <= 1.2 * unit * exact.norm(dim=1) + 2.0**-25 * width**0.5)[finite].all()
    assert not found[3].isfinite().any()
