"""A release of torch that renames its private names breaks no call."""

import importlib
import re
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import fjlt_torch as ft
from fjlt_kernels import torch_compat
from support import ROOT, built_once, clustered


def results():
    index, layer = built_once(clustered(9000, 64)), ft.FJLT(100, 64, seed=0)
    x = clustered(6, 100)

    def nearest(x):
        return index.search(layer(x), 3).distances

    leaf = x.clone().requires_grad_()
    nearest(leaf).sum().backward()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(nearest(forward_ad.make_dual(x, x))).tangent
    with pytest.raises(RuntimeError, match="cannot be traced"):
        make_fx(lambda rows: index.search_radius(rows, 1.0))(layer(x))
    index.add(layer(x[:2]))
    layer._values.zero_()  # The layer must notice this, and put its own map back.
    return (
        nearest(x),
        leaf.grad,
        tangent,
        torch.func.vmap(nearest)(x),
        torch.func.jacrev(nearest)(x[3]),
        make_fx(lambda rows: index.search(rows, 3).ids)(y := layer(x))(-y),
        ft.knn(x, -x, 2),
        index.search_radius(layer(x), 1.0),
    )


def test_the_fallbacks_give_the_same_results(request):
    expected = results()
    request.addfinalizer(lambda: importlib.reload(torch_compat))
    with mock.patch("operator.attrgetter", side_effect=AttributeError) as looked_for:
        importlib.reload(torch_compat)
    assert looked_for.call_count > 15 and torch_compat.version_of(torch.ones(1)) is None
    assert_close(results(), expected, rtol=0, atol=0)


def test_this_torch_needs_no_fallback():
    paths = re.findall(r'_private\(\s*"(.+?)"', (ROOT / torch_compat.__file__).read_text())
    assert len(paths) > 15
    assert [path for path in paths if torch_compat._private(path) is None] == []


def test_no_other_module_uses_a_private_name():
    private = re.compile(r"\b(torch|forward_ad)(\.\w+)*\._[A-Za-z]|\._version\b|\._dynamo")
    sources = [*ROOT.glob("fjlt_torch/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    assert [path.name for path in sources if private.search(path.read_text())] == [
        "torch_compat.py"
    ]
