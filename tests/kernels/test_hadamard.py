"""hadamard, in every version, against its dense formula."""

import sys

import numpy as np
import pytest
import torch

import fjlt_kernels as kernels
from support import FLOATS, assert_rounded, hadamard_entries


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("width", [1, 2, 8, 16, 64, 512, 4096, 2**14, 2**15, 2**17])
def test_hadamard(version, width, dtype):
    x = torch.randn(1 if width > 2**14 else 5, width).to(dtype)
    some = np.random.default_rng(0).permutation(width)[:16]
    exact = x.double() @ hadamard_entries(range(width), some) / width**0.5
    result = kernels.hadamard(version.put(x))
    assert_rounded(result[:, some], exact, dtype)
    assert not result.isnan().any()


def test_hadamard_in_three_passes(version, monkeypatch):
    if version.backend == "triton":
        monkeypatch.setitem(vars(sys.modules["fjlt_kernels.triton.hadamard"]), "TILE_BYTES", 1024)
    x = torch.randn(1, 2**14).half()
    exact = x.double() @ hadamard_entries(range(2**14), range(0, 2**14, 257)) / 2**7
    assert_rounded(kernels.hadamard(version.put(x))[:, ::257], exact, torch.float16)
    assert len(version.launches) == 3 * (version.backend == "triton")


@pytest.mark.parametrize("dtype", FLOATS[:3])
@pytest.mark.parametrize(
    ("order", "size"), [(12, 1), (20, 2), (28, 16), (12, 64), (28, 512), (20, 4096)]
)
def test_paley_widths(version, order, size, dtype):
    small = torch.tensor(kernels.paley_entries(order), dtype=torch.float64)
    assert small.abs().eq(1).all()
    assert torch.equal(small @ small, order * torch.eye(order, dtype=torch.float64))
    some = slice(None, None, size // 64 + 1)
    matrix = torch.kron(small, hadamard_entries(range(size), range(size)[some]))
    x = torch.randn(3, order * size).to(dtype)
    result = kernels.hadamard(version.put(x)).view(3, order, size)[..., some].flatten(1)
    assert_rounded(result, x.double() @ matrix / len(matrix) ** 0.5, dtype)
