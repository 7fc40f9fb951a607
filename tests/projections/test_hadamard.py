import numpy as np
import pytest
import torch

import fjlt_torch as ft
from support import hadamard_entries


def test_order_and_scale(place):
    assert ft.hadamard(place.put([1.0, 2, 3, 4])).tolist() == [5, -1, -2, 0]


def test_half_precision_does_not_overflow_on_the_way(place):
    assert ft.hadamard(place.put([100] * 4096, torch.float16)).tolist() == [6400] + [0] * 4095


@pytest.mark.parametrize("dim", [0, 1, -1, -3])
def test_any_dimension(place, dim):
    x = torch.randn(8, 4, 16)
    size = x.shape[dim]
    matrix = hadamard_entries(range(size), range(size)).float() / size**0.5
    expected = (x.movedim(dim, -1) @ matrix).movedim(-1, dim)
    torch.testing.assert_close(ft.hadamard(place.put(x), dim).cpu(), expected)


def test_empty(place):
    assert ft.hadamard(place.put(torch.empty(0, 8))).shape == (0, 8)


def test_bad_input():
    with pytest.raises(ValueError, match="width 1000"):
        ft.hadamard(torch.ones(1000))
    with pytest.raises(ValueError, match="dim is 2"):
        ft.hadamard(torch.ones(4, 4), 2)
    with pytest.raises(TypeError, match="int64"):
        ft.hadamard(torch.ones(4, dtype=torch.int64))
    with pytest.raises(ValueError, match="does not divide"):
        ft.hadamard(torch.ones(20), block=8)
    with pytest.raises(ValueError, match="block is 5"):
        ft.hadamard(torch.ones(20), block=5)


@pytest.mark.parametrize("width", [12, 40, 112])
def test_paley_widths_are_flat_and_their_own_inverse(place, width):
    eye = place.put(torch.eye(width)[: place.size(None, 3)])
    torch.testing.assert_close(ft.hadamard(eye).abs(), torch.full_like(eye, width**-0.5))
    torch.testing.assert_close(ft.hadamard(ft.hadamard(eye)), eye)


@pytest.mark.parametrize(("dim", "block"), [(-1, 4), (-1, 12), (0, 1), (0, 2), (1, 36 // 3)])
def test_blocks(place, dim, block):
    x = place.put(torch.randn(6, 36))
    expected = torch.cat([ft.hadamard(run, dim) for run in x.split(block, dim)], dim)
    torch.testing.assert_close(ft.hadamard(x, dim, block=block), expected)


def test_the_new_forms_have_gradients_and_compile():
    def transform(x):
        return ft.hadamard(ft.hadamard(x), block=4)

    x = torch.randn(2, 24, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(transform, x, check_forward_ad=True)
    compiled = torch.compile(transform, fullgraph=True, dynamic=True, backend="aot_eager")
    torch.testing.assert_close(compiled(x), transform(x))


@pytest.mark.parametrize("form", [list, np.array, lambda x: np.array(x, ">f4")[::-1].copy()[::-1]])
def test_arrays_and_lists(form):
    assert ft.hadamard(form([1, 2, 3, 4])).tolist() == [5, -1, -2, 0]
