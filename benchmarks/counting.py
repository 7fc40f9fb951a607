"""Counts what a call would cost a GPU, by running its host code on CPU tensors with no kernel bodies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fjlt_kernels.triton
import fjlt_torch as ft
from fjlt_kernels.triton.launch import Launch, record

_ALLOCATIONS = {"empty", "empty_like", "new_empty", "empty_strided", "resize_"}
_READS = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_unique2",
    "masked_select",
    "bincount",
    "repeat_interleave",
}


@dataclass
class Cost:
    operators: list[str] = field(default_factory=list)  # torch's own, each of which is a launch
    kernels: list[Launch] = field(default_factory=list)
    synchronisations: int = 0
    bytes: int = 0  # of all the tensors made, results included

    @property
    def launches(self) -> int:
        return len(self.operators) + len(self.kernels)


class Counter(TorchDispatchMode):
    def __init__(self, blank: bool = False) -> None:
        super().__init__()
        self.cost = Cost()
        self._blank = blank

    def __torch_dispatch__(
        self, operator: Any, _: Any, arguments: Any = (), named: Any = None
    ) -> Any:
        if operator.namespace == "fjlt_torch":
            with self:  # Or else the operator would hide its inside.
                return operator._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
        with self:
            result = operator.decompose(*arguments, **named or {})
        if result is not NotImplemented:
            return result
        result = operator(*arguments, **named or {})
        name = operator.overloadpacket.__name__
        given = [part for part in tree_leaves((arguments, named)) if isinstance(part, torch.Tensor)]
        if name in _ALLOCATIONS:
            if self._blank and name != "resize_":
                result.zero_()  # No kernel will write to it.
        elif name in _READS or (
            name == "index" and any(part.dtype == torch.bool for part in given[1:])
        ):
            self.cost.synchronisations += 1
            self.cost.operators.append(name)
        elif not operator.is_view and given + [
            part for part in tree_leaves(result) if isinstance(part, torch.Tensor)
        ]:
            self.cost.operators.append(name)
        old = {part.untyped_storage().data_ptr() for part in given}
        for part in tree_leaves(result):
            if isinstance(part, torch.Tensor) and part.untyped_storage().data_ptr() not in old:
                self.cost.bytes += part.nbytes
        return result


def cost_of(call: Callable[[], object], capability: int = 80) -> Cost:
    with (
        mock.patch.object(fjlt_kernels.triton, "INTERPRETED", True),
        ft.use_backend("triton"),
        record(capability, runs=False) as launches,
        Counter(blank=True) as counter,
    ):
        call()
    counter.cost.kernels = launches
    return counter.cost
