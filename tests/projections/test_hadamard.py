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
