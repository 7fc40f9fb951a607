"""Inputs too wide for a dense matrix."""

import pytest
import torch

import fjlt_torch as ft
from support import python


def test_a_wide_row(place):
    width = place.size(5_000_001, 70_001)
    layer = ft.FJLT(width, 256, seed=0, device=place.device)
    x, y = place.put(torch.randn(width)), place.put(torch.randn(256))
    assert float(layer(x).norm() / x.norm()) == pytest.approx(1, abs=0.15)
    forward, backward = layer(x).double() @ y.double(), layer.adjoint(y).double() @ x.double()
    assert float(forward) == pytest.approx(float(backward), rel=1e-3)


def test_state_is_one_bit_a_feature():
    state = ft.FJLT(10**8, 4096, device="meta").state_dict()
    assert sum(tensor.nbytes for tensor in state.values()) <= 10**8 / 8 + 2e6


@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_rows_are_never_all_dense(place, monkeypatch):
    x = place.put(torch.randn(100, 65_536) * (torch.rand(100, 65_536) < 0.001))[
        : place.size(100, 3)
    ]
    layer, seen = ft.FJLT(65_536, 64, seed=0, device=place.device), []
    expected, original = layer(x), layer._map
    monkeypatch.setattr(
        layer, "_map", lambda rows, *rest: seen.append(len(rows)) or original(rows, *rest)
    )
    torch.testing.assert_close(layer(x.to_sparse_csr()), expected)
    assert max(seen) <= 16


def test_coo_input_raises_no_warning_about_another_layout():
    code = "import torch, fjlt_torch as ft; ft.FJLT(8, 4)(torch.eye(8).to_sparse())"
    assert "Warning" not in python("-c", code).stderr


def test_half_sparse_input_is_refused():
    with pytest.raises(ValueError, match="sparse in both dimensions"):
        ft.FJLT(8, 4)(torch.eye(8).to_sparse(1))
