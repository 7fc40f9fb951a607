"""A list or a dict of tensors, as if they were flattened and joined."""

import pickle

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

import fjlt_torch as ft

SHAPES = [(3, 70, 100), (3,), (3, 0), (3, 1191), (3, 2, 5, 30)]


def joined(parts):
    return torch.cat([part.reshape(3, part.numel() // 3) for part in parts], 1)


@pytest.mark.parametrize(
    "family",
    [ft.FJLT, ft.SRHT, ft.DenseProjection, ft.SparseProjection, ft.KacProjection, ft.Rotation],
)
def test_parts_and_their_gradients(place, family):
    if place.backend != "cpu" and family in (ft.DenseProjection, ft.KacProjection):
        pytest.skip("the same code as on the cpu backend")
    parts = [place.put(torch.randn(shape)).requires_grad_() for shape in SHAPES]
    layer = family(*(8492, 20)[: 1 if family is ft.Rotation else 2], seed=0, device=place.device)
    outputs = layer(parts), layer(joined(parts))
    assert_close(*outputs, atol=1e-3, rtol=1e-4)
    gradients = [
        joined(torch.autograd.grad(out.sum(), parts, materialize_grads=True)) for out in outputs
    ]
    assert_close(*gradients, atol=1e-4, rtol=1e-4)
    assert torch.equal(layer(dict(zip("edcba", parts, strict=True))), outputs[0])


def test_half_precision_is_summed_wide_and_compiles():
    layer, parts = ft.FJLT(8492, 20, seed=0), [torch.randn(shape).bfloat16() for shape in SHAPES]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for out in (layer(parts), compiled(parts)):
        assert_close(out, layer(joined(parts)), rtol=2**-7, atol=1e-3)


def test_per_sample_gradients_are_never_joined():
    from torch.utils._python_dispatch import TorchDispatchMode

    model, x = nn.Sequential(nn.Linear(300, 300), nn.Linear(300, 300)), torch.randn(4, 300)

    def loss(weights, sample):
        return func.functional_call(model, weights, sample).square().sum()

    gradients = torch.vmap(func.grad(loss), (None, 0))(
        {n: p.detach() for n, p in model.named_parameters()}, x
    )
    layer, made = ft.FJLT(180_600, 64, seed=0), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, operator, _, arguments=(), named=None):
            result = operator(*arguments, **named or {})
            if isinstance(result, torch.Tensor) and not operator.is_view:
                made.append(result.numel())
            return result

    with Sizes():
        found = layer(gradients)
    assert max(made) < 4 * 180_600 / 16
    assert_close(
        found, layer(torch.cat([g.flatten(1) for g in gradients.values()], 1)), atol=1e-3, rtol=1e-4
    )


def test_a_wrong_total_lists_the_parts():
    layer = ft.FJLT(10, 4)
    with pytest.raises(
        ValueError, match=r"have 11 features.* takes 10.*'w': \(2, 2, 4\), 'b': \(2, 3\)"
    ):
        layer({"w": torch.ones(2, 2, 4), "b": torch.ones(2, 3)})
    with pytest.raises(ValueError, match="share their first dimension"):
        layer([torch.ones(2, 5), torch.ones(3, 5)])
    with pytest.raises(ValueError, match="have 0 features"):
        layer([])


def test_the_first_dict_fixes_the_order_of_the_keys():
    layer, parts = ft.FJLT(7, 4, seed=0), {"w": torch.randn(2, 4), "b": torch.randn(2, 3)}
    expected, turned = layer(list(parts.values())), dict(sorted(parts.items()))
    assert "_keys" not in layer.state_dict()
    assert torch.equal(layer(parts), expected)
    loaded = ft.FJLT(7, 4, seed=1)
    loaded(turned)
    loaded.load_state_dict(layer.state_dict())
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for same in (layer, loaded, pickle.loads(pickle.dumps(layer)), compiled):
        assert torch.equal(same(turned), expected)
    with pytest.raises(ValueError, match=r"\['b', 'y'\] are in only one.*pass a list"):
        layer({"w": parts["w"], "y": parts["b"]})


def test_a_compiled_first_call_fixes_the_order_too():
    layer, parts = ft.FJLT(7, 4, seed=0), {"w": torch.randn(2, 4), "b": torch.randn(2, 3)}
    expected = torch.compile(layer, fullgraph=True, backend="aot_eager")(parts)
    assert torch.equal(layer(dict(sorted(parts.items()))), expected)
