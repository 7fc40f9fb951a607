"""precondition, in every version, against its dense formula."""

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels import reference
from support import assert_rounded, rotation_matrix


def centred(x, origin, normalise):
    exact = x.double() / (x.double().norm(dim=1, keepdim=True) if normalise else 1)
    return torch.nn.functional.pad(exact, (0, len(origin) - x.shape[1])) * 4 - origin


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float16, torch.bfloat16, torch.uint8, torch.int8]
)
@pytest.mark.parametrize(("dim", "padded", "width"), [(5, 16, 16), (200, 208, 208), (100, 128, 32)])
def test_a_rotation(version, dim, padded, width, dtype, normalise):
    x = (100 * torch.rand(7, dim) - 50 * dtype.is_signed).to(dtype)
    origin = torch.randn(padded)
    signs = torch.randint(256, kernels.rotation_shape(padded), dtype=torch.uint8)
    exact = centred(x, origin, normalise) @ rotation_matrix(signs, padded)
    preconditioner = kernels.Preconditioner(
        version.put(origin), 4.0, normalise, width, signs=version.put(signs)
    )
    assert_rounded(
        kernels.precondition(version.put(x), preconditioner), exact[:, :width], torch.float32
    )


@pytest.mark.parametrize(
    ("dtype", "normalise", "tail", "precise"),
    [
        (torch.float32, False, 0.5, False),
        (torch.half, True, 1.0, True),
        (torch.uint8, False, 0.0, False),
    ],
)
@pytest.mark.parametrize(
    ("rows", "dim", "width"), [(1, 30, 16), (29, 200, 48), (14, 96, 80), (1, 200, 176)]
)
def test_a_basis(version, rows, dim, width, dtype, normalise, tail, precise):
    x = (100 * torch.rand(rows, dim)).to(dtype)
    origin = torch.randn(16 * -(-dim // 16))
    basis = torch.linalg.qr(torch.randn(len(origin), width).double()).Q
    basis[:, -1] *= not tail
    exact = centred(x, origin, normalise) @ basis
    if tail:
        exact[:, -1] = tail * (centred(x, origin, normalise) - exact @ basis.T).norm(dim=1)
    panels = version.put(torch.stack(basis.float().split(16, 1)))
    preconditioner = kernels.Preconditioner(
        version.put(origin), 4.0, normalise, width, basis=panels, tail=tail, precise=precise
    )
    assert_rounded(kernels.precondition(version.put(x), preconditioner), exact, torch.float32)


def test_a_rotation_of_wide_rows(version):
    x, origin = torch.randn(2, 17_000), torch.randn(17_008)
    signs = torch.randint(256, kernels.rotation_shape(17_008), dtype=torch.uint8)
    exact = reference.rotate(centred(x, origin, True), signs, False)
    map = kernels.Preconditioner(version.put(origin), 4.0, True, 64, signs=version.put(signs))
    assert_rounded(kernels.precondition(version.put(x), map), exact[:, :64], torch.float32)
