"""rotate, in every version, against its dense formula."""

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels import reference
from support import assert_rounded, rotation_matrix


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("width", "dtype"),
    [
        (1, torch.float32),
        (3, torch.float64),
        (16, torch.float32),
        (41, torch.float16),
        (192, torch.bfloat16),
        (255, torch.float32),
    ],
)
def test_rotate(version, width, dtype, adjoint):
    signs = torch.randint(256, kernels.rotation_shape(width), dtype=torch.uint8)
    matrix = rotation_matrix(signs, width)
    x = torch.randn(35, width).to(dtype)
    result = kernels.rotate(version.put(x), version.put(signs), adjoint)
    assert_rounded(result, x.double() @ (matrix.T if adjoint else matrix), dtype)


@pytest.mark.parametrize("width", [9001, 20_000, 2**15, 70_001])
def test_wide_rows_keep_their_length_and_come_back(version, width):
    signs = version.put(torch.randint(256, kernels.rotation_shape(width), dtype=torch.uint8))
    x = version.put(torch.randn(2, width))
    turned = kernels.rotate(x, signs, False)
    torch.testing.assert_close(turned, reference.rotate(x, signs, False))
    torch.testing.assert_close(turned.norm(dim=1), x.norm(dim=1))
    torch.testing.assert_close(kernels.rotate(turned, signs, True), x)
