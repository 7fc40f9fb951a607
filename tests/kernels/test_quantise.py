"""quantise, in every version, against the rows that it stands for."""

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels._layouts import BLOCK, SPAN, ZERO


@pytest.mark.parametrize("width", [16, 80, 1040])
def test_quantise(version, width):
    rows, centres = torch.randn(3 * BLOCK, width), torch.randn(2, width)
    owners = (torch.arange(len(rows), dtype=torch.int32) % 7 < 4).int()
    rows[0], rows[1, 3], rows[2] = centres[1], 1e6, centres[1] + 1
    slots = version.put(torch.arange(len(rows)), torch.int32)
    coded = kernels.quantise(
        version.put(rows), slots, centres=version.put(centres), owners=version.put(owners)
    )
    codes, stats, centre_dots = (part.cpu() for part in coded)
    residuals = rows - centres[owners]
    whole = codes.transpose(1, 2).reshape(-1, width).double() - ZERO
    norms, steps, errors = stats.transpose(0, 1).flatten(1).double()
    left = residuals - whole * steps[:, None]
    torch.testing.assert_close(norms, residuals.double().norm(dim=1), rtol=1e-5, atol=0)
    assert ((errors - left.norm(dim=1)).abs() <= 1e-6 * norms).all()
    assert (left.abs() <= 0.5001 * steps[:, None]).all()
    exact = ((residuals - left) * centres[owners]).sum(1)
    assert ((centre_dots - exact).abs() <= 1e-6 * norms * width**0.5).all()
    squares = torch.nn.functional.pad(whole, (0, -width % SPAN)).square()
    groups = squares.view(len(rows), -1, SPAN // 4, 2, 2).sum((2, 4)).amax((1, 2)).sqrt()
    assert whole.abs().max() <= 63
    assert groups.max() <= 242
    assert ((groups >= 226) | (whole.abs().amax(1) == 63))[1:].all(), "the steps are too coarse"


def test_absent_rows_and_inflation(version):
    rows = version.put(torch.randn(20, 32))
    slots = version.put([0, -1] + [0] * 30, torch.int32)
    plain, inflated = (
        kernels.quantise(rows, slots, inflation=share).stats.transpose(0, 1).flatten(1)
        for share in (0, 0.5)
    )
    assert plain[0].isinf().nonzero().flatten().tolist() == [1, *range(20, 32)]
    torch.testing.assert_close((inflated[2] - plain[2])[2:20], rows[2:].norm(dim=1) / 2)
