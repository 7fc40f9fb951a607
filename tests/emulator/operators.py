"""Watches torch's own operators on the stand-in device: their placement, and what they would cost."""

import functools
import sys
from pathlib import PurePath
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .kernel import Fault
from .memory import POISON, as_addresses, as_tensors
from .placement import ANYWHERE, CPU, label_of, set_label, wanted

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_FREE = {"resize_", "_unsafe_view", "lift_fresh", "_local_scalar_dense", *_ALLOCATIONS}
# The host waits for these, because it needs their value, their size or their error code.
_READS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "linalg_lstsq"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addmm_"}
_NOT_DETERMINISTIC = {"median", "nanmedian", "kthvalue", "histc", "put", "put_"}


class Operator(NamedTuple):
    """One launch of one of torch's own kernels."""

    name: str
    line: str  # of the library, as "build.py:120"
    bytes: int  # of its inputs and results
    multiply_adds: int
    dtype: torch.dtype


def calling_line():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("fjlt_"):
        frame = frame.f_back
    return f"{PurePath(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "the caller"


def tensors_in(*values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(*value)


@functools.cache
def _has_kernel(operator, key):
    name = operator.name()
    return torch._C._dispatch_has_kernel(name) and torch._C._dispatch_has_kernel_for_dispatch_key(
        name, key
    )


def _is_gpu(label):
    return label is not ANYWHERE and label.type == "cuda"


def _common_device(name, arguments, inputs):
    """Raises as CUDA does. It takes a scalar, an index or the source of a copy from the CPU."""
    if name == "copy_":
        target, source = map(label_of, inputs)
        return source if target is ANYWHERE else target
    indices = list(tensors_in(arguments[1])) if name in _INDEXING else []
    labels = {label_of(each) for each in inputs} - {ANYWHERE}
    if not any(map(_is_gpu, labels)):
        return labels.pop() if labels else ANYWHERE
    labels = {
        label_of(each)
        for each in inputs
        if each.is_cuda or (each.dim() and not any(each is index for index in indices))
    } - {ANYWHERE}
    if len(labels) > 1:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {name} at {calling_line()} has "
            f"them on {sorted(map(str, labels))}"
        )
    return labels.pop()


def _waits(name, arguments, named, inputs, device):
    """Whether the host must wait for the device. It does for any copy but a non-blocking one."""
    if name in ("copy_", "_to_copy"):
        source = label_of(inputs[-1])
        if named.get("non_blocking"):
            return False
        return CPU in (source, device) and inputs[-1].numel() > 0
    if name in _INDEXING:
        indices = list(tensors_in(arguments[1]))
        fills = name != "index" and arguments[2].numel() == 1  # This becomes masked_fill.
        return any(i.is_cpu or (i.dtype == torch.bool and not fills) for i in indices)
    return name in _READS or (name == "repeat_interleave" and named.get("output_size") is None)


def _refuse_what_a_card_would(name, arguments, named, inputs, is_capturing):
    if named.get("generator") is not None:
        raise RuntimeError(f"Expected a 'cuda' device type for generator, at {calling_line()}")
    is_weighted_count = name == "bincount" and len(inputs) > 1
    if torch.are_deterministic_algorithms_enabled() and (
        name in _NOT_DETERMINISTIC or is_weighted_count
    ):
        raise RuntimeError(f"{name} at {calling_line()} has no deterministic implementation")
    if name == "ormqr":
        raise Fault(f"ormqr at {calling_line()} would fail on a very tall matrix")
    if name in ("copy_", "_to_copy") and named.get("non_blocking") and label_of(inputs[-1]) == CPU:
        if is_capturing:
            raise Fault(
                f"the upload at {calling_line()} would be replayed from memory that is gone"
            )
        if inputs[-1].is_pinned():
            raise Fault(f"the upload at {calling_line()} reads pinned memory after it has returned")


def _cost(name, inputs, results):
    dense = [each for each in inputs + results if each.layout == torch.strided]
    # An expanded tensor is read once, and a gather reads no more than it writes.
    sizes = [min(each.nbytes, each.untyped_storage().nbytes()) for each in dense]
    if name in ("index", "index_select", "gather", "embedding"):
        sizes[0] = min(sizes[0], sizes[-1])
    multiply_adds = results[0].numel() * inputs[-1].shape[-2] if name in _PRODUCTS else 0
    dtype = (inputs + results)[0].dtype
    return Operator(name, calling_line(), sum(sizes), multiply_adds, dtype)


class Watcher(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self._gpu = gpu

    def __torch_dispatch__(self, operator, types, arguments=(), named=None):
        named = named or {}
        # The library's operators, and torch's composite ones, would hide what they call.
        keys = torch._C.DispatchKey
        is_ours = operator.namespace == "fjlt_torch"
        key = keys.CompositeExplicitAutograd if is_ours else keys.CompositeImplicitAutograd
        if _has_kernel(operator, key):
            with self:
                return operator._op_dk(key, *arguments, **named)
        if operator.overloadpacket is torch.ops.aten.set_:  # The label comes with the storage.
            return operator(*arguments, **named)
        if operator.is_view:
            view = operator(*arguments, **named)
            # A sparse tensor has no storage of its own to share with its values and indices.
            is_dense = arguments[0].layout == torch.strided
            return view if is_dense else set_label(view, label_of(arguments[0]))
        return self._run(operator, arguments, named)

    def _run(self, operator, arguments, named):
        name = operator.overloadpacket.__name__
        inputs = list(tensors_in(*arguments, *named.values()))
        device = wanted.device or _common_device(name, arguments, inputs)
        on_gpu = _is_gpu(device) or any(each.is_cuda for each in inputs)
        if on_gpu:
            is_capturing = self._gpu.capturing is not None
            _refuse_what_a_card_would(name, arguments, named, inputs, is_capturing)
        if on_gpu and _waits(name, arguments, named, inputs, device):
            self._gpu.wait_for(name)

        result = operator(*arguments, **named)
        results = [each for each in tensors_in(result) if not each.is_meta]
        for each in results:
            set_label(each, device)
        if on_gpu and results:
            old = [each.untyped_storage() for each in inputs if each.layout == torch.strided]
            fresh = [each.untyped_storage() for each in results if each.layout == torch.strided]
            fresh = [storage for storage in fresh if not any(storage is each for each in old)]
            self._gpu.allocated(fresh)
            if name in _ALLOCATIONS and result.dtype != torch.bool:
                fresh[0].fill_(POISON)
            if name not in _FREE:
                self._gpu.trace.operators.append(_cost(name, inputs, results))
                if self._gpu.capturing is not None:
                    addresses = as_addresses((arguments, named, results))
                    self._gpu.capturing.steps.append(functools.partial(_again, operator, addresses))
        return result


def _again(operator, addresses):
    """Repeats an operator for a graph, into the memory that it had when it was captured."""
    arguments, named, results = as_tensors(addresses, f"a graph's {operator.name()}")
    with torch._C._DisableTorchDispatch():
        for old, new in zip(results, tensors_in(operator(*arguments, **named)), strict=True):
            old.copy_(new)
