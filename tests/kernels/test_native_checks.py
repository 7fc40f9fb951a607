"""The C++ extension takes no shape, dtype or index on trust."""

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import KERNELS, _cpu, _native
from support import clustered


def tensors_in(arguments):
    return sum(isinstance(given, torch.Tensor) for given in arguments)


@pytest.fixture(scope="module")
def calls():
    """One real call of each native function, with as many of its optional tensors as it gets."""
    seen = {}

    class Recorder:
        def __getattr__(self, name):
            def call(*arguments):
                seen[name] = max(seen.get(name, ()), arguments, key=tensors_in)
                return getattr(_native, name)(*arguments)

            return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_cpu, "_native", Recorder())
        ft.hadamard(ft.FJLT(40, 16)(torch.randn(3, 40)))
        for rows in (clustered(9000, 128), torch.randn(400, 128) > 0):
            index = ft.Index(128, "l2" if rows.is_floating_point() else "hamming", seed=0)
            index.add(rows)
            index.search(rows[:3], 2, eps=None if rows.is_floating_point() else 0)
    return seen


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_tensor_is_checked(calls, kernel):
    arguments = calls[kernel]
    for i, given in enumerate(arguments):
        if isinstance(given, torch.Tensor):
            wrong = [given[None], given.to(torch.int16), given.to("meta"), given.tolist()]
            wrong += [torch.stack([given, given], -1)[..., 0]] * (given.numel() > 1)
            for replacement in wrong:
                with pytest.raises(ValueError, match=r"must be|wrong"):
                    getattr(_native, kernel)(*arguments[:i], replacement, *arguments[i + 1 :])
    with pytest.raises(ValueError, match="has size"):
        getattr(_native, kernel)(*arguments[:-1], arguments[-1][1:])
    with pytest.raises(ValueError, match="too few"):
        getattr(_native, kernel)(*arguments[:-1])


@pytest.mark.parametrize(
    ("kernel", "position"),
    [
        ("quantise", 1),
        ("probe", 6),
        ("probe", 12),
        ("assign", 4),
        ("rescore", 4),
        ("code_probe", 4),
        ("code_probe", 6),
    ],
)
def test_indices_past_the_end_are_refused(calls, kernel, position):
    arguments = list(calls[kernel])
    arguments[position] = arguments[position] + 10**6
    with pytest.raises(ValueError, match=r"past|no centre|offsets"):
        getattr(_native, kernel)(*arguments)
