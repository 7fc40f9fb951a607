import math

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from support import spiky, view_of


@pytest.mark.parametrize("width", [1, 2, 3, 127, 129, 192, 255, 576, 1024, 3584])
def test_it_is_orthogonal_and_spreads_every_one_hot_vector(width):
    layer, eye = ft.Rotation(width, seed=width), torch.eye(width, dtype=torch.float64)
    matrix = layer(eye)
    torch.testing.assert_close(layer.adjoint(matrix), eye, rtol=0, atol=1e-14)
    torch.testing.assert_close(matrix.norm(dim=1), eye.sum(1), rtol=0, atol=1e-14)
    if width > 100:
        # No entry is larger than the largest of as many Gaussians, and every third gets its share.
        assert matrix.abs().max() * width**0.5 < math.sqrt(4 * math.log(width)) + 1
        shares = torch.stack([part.square().mean(1) for part in matrix.tensor_split(3, 1)]) * width
        noise = (width // 2) ** -0.5  # of a mean of the signs in the narrowest window
        assert all(
            (part.mean(1) - 1).abs().max() < 1.5 * noise for part in shares.tensor_split(3, 1)
        )


def test_other_spiky_vectors_are_spread_too():
    assert ft.Rotation(576, seed=0)(spiky(576)).abs().max() * 24 < 4.8


def test_it_is_the_preconditioner_of_an_index():
    rows, index = torch.randn(5000, 48), ft.Index(48, seed=3)
    index.add(rows)
    used = view_of(index.build()).main.table.for_rows
    expected = ft.Rotation(48, seed=3)(rows * used.scale - used.origin)
    assert torch.equal(kernels.precondition(rows, used), expected)


def test_a_seed_is_pinned():
    found = ft.Rotation(12, seed=0)(torch.arange(12.0))[:4]
    torch.testing.assert_close(
        found, torch.tensor([-0.2877, -3.8483, -12.5607, -12.4926]), atol=1e-4, rtol=0
    )
