"""Inputs too wide for a dense matrix."""

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import mixed
from fjlt_torch import _ops
from fjlt_torch._projections import structured
from support import hadamard_entries, python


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


@pytest.mark.parametrize(
    ("family", "widest"), [(ft.FJLT, 2**33), (ft.SRHT, 2**30), (ft.SparseProjection, 2**40)]
)
def test_the_widest_input(family, widest):
    assert family(widest, 8, device="meta").in_features == widest
    with pytest.raises(ValueError, match="past the limit"):
        family(widest + 1, 8)


def test_a_very_wide_map_is_the_same_product(place, monkeypatch):
    """The limits are lowered, so that the whole of P·H·D fits in memory."""
    monkeypatch.setattr(_ops, "WIDEST", 2**12)
    monkeypatch.setattr(structured, "_MOST_BLOCK", 2**12)
    layer = ft.FJLT(19_000, 6, seed=0, device=place.device)
    key, columns, values, _ = (tensor.cpu() for tensor in layer.state_dict().values())
    bits = mixed(torch.arange(297), key).view(torch.uint8)[:, None] >> torch.arange(8) & 1
    rows = hadamard_entries(columns.flatten(), range(19_000)).view(6, 32, -1)
    matrix = ((values[..., None] * rows).sum(1) * (1 - 2 * bits.flatten()[:19_000])).float()
    x, y = torch.randn(2, 19_000), torch.randn(2, 6)
    for given in (place.put(x), place.put(x).split(7000, 1)):
        torch.testing.assert_close(layer(given).cpu(), x @ matrix.T, atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(layer.adjoint(place.put(y)).cpu(), y @ matrix)


def test_billions_of_features_take_little_memory():
    pytest.importorskip("resource")
    program = """
import resource, sys, torch, fjlt_torch as ft
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
part = torch.randn(1, 2**24 + 5).bfloat16()
ft.FJLT(2**24 + 5, 256)([part])
before = peak()
layer = ft.FJLT(130 * part.numel(), 256, seed=0)
sketch = layer([part] * 130)
print(peak() - before, float(sketch.float().norm() / part.float().norm()) / 130**0.5)
"""
    memory, ratio = map(float, python("-c", program).stdout.split())
    assert ratio == pytest.approx(1, abs=0.15) and memory < 50e6


def test_parts_in_float8():
    parts = [torch.randn(2, 9000).to(torch.float8_e4m3fn), torch.randn(2, 30).to(torch.float8_e5m2)]
    for layer, given in ((ft.FJLT(9030, 8), parts), (ft.FJLT(30, 8), parts[1:])):
        assert torch.equal(layer(given), layer([part.bfloat16() for part in given]))
