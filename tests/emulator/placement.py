"""Makes tensors in host memory claim to be on a CUDA device.

The device is a label on a tensor's storage, so views share it. The attributes, methods and factories
through which Python code asks for a device are replaced by ones that use the label. `operators.py`
passes labels on from the inputs of an operator to its results.
"""

import contextlib
import functools
import threading
from unittest import mock

import torch
from torch import Tensor

from .memory import Address

CPU = torch.device("cpu")
# The label of a tensor that an operator makes for its own use, with the options of its real inputs.
ANYWHERE = "anywhere"

_FACTORIES = [
    *("empty", "zeros", "ones", "full", "rand", "randn", "randint"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("arange", "linspace", "logspace", "eye", "randperm", "triu_indices", "tril_indices"),
]
METHOD_FACTORIES = ["new_empty", "new_zeros", "new_ones", "new_full"]
_FROM_DATA = ["tensor", "as_tensor", "asarray", "sparse_coo_tensor", "sparse_csr_tensor"]
_plain = torch._C.TensorBase


class _Wanted(threading.local):
    device = None  # where the results of the current factory or copy belong


wanted = _Wanted()


@contextlib.contextmanager
def making_on(device):
    before, wanted.device = wanted.device, device
    try:
        yield
    finally:
        wanted.device = before


def _holder(tensor):
    return tensor.untyped_storage() if torch._C._has_storage(tensor) else tensor


def label_of(tensor):
    """A device, or ANYWHERE."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return getattr(_holder(tensor), "claimed_device", None) or _plain.device.__get__(tensor)


def set_label(tensor, label):
    _holder(tensor).claimed_device = label
    return tensor


def device_of(tensor):
    label = label_of(tensor)
    return CPU if label is ANYWHERE else label


def resolve(device):
    """Gives "cuda" the number of the current device."""
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def _really(device):
    return CPU if device.type == "cuda" else device


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(context, tensor, device, options):
        context.origin = device_of(tensor), tensor.dtype
        with making_on(device):
            return _plain.to(tensor, _really(device), copy=True, **options)

    @staticmethod
    def backward(context, gradient):
        return gradient.to(*context.origin), None, None


def _to(tensor, *arguments, copy=False, **named):
    if arguments and isinstance(arguments[0], Tensor):
        arguments = arguments[0].device, arguments[0].dtype, *arguments[1:]
    device, dtype, non_blocking, layout = torch._C._nn._parse_to(*arguments, **named)
    options = {"dtype": dtype, "non_blocking": non_blocking} | (
        {"memory_format": layout} if layout else {}
    )
    here = tensor.device
    device = here if device is None else resolve(device)
    if device == here or "cuda" not in (device.type, here.type):
        return _plain.to(tensor, _really(device), copy=copy, **options)
    return _Transfer.apply(tensor, device, options)


def _numpy(tensor, *, force=False):
    if tensor.is_cuda and not force:
        raise TypeError(f"can't convert {tensor.device} device type tensor to numpy")
    return _plain.numpy(tensor.detach().cpu() if tensor.is_cuda else tensor, force=force)


def data_ptr(tensor):
    return (Address.of if tensor.is_cuda else _plain.data_ptr)(tensor)


def _pinned(tensor):
    copy = tensor.clone()
    copy.untyped_storage().claims_to_be_pinned = True
    return copy


def _factory(make):
    @functools.wraps(make)
    def made(*arguments, device=None, **named):
        if device is None:
            like = arguments and isinstance(arguments[0], Tensor)
            with making_on(None if like else CPU):
                return make(*arguments, **named)
        device = resolve(device)
        with making_on(device):
            return make(*arguments, device=_really(device), **named)

    return made


def _from_data(make):
    @functools.wraps(make)
    def made(*arguments, device=None, **named):
        given = next((device_of(each) for each in arguments if isinstance(each, Tensor)), CPU)
        if (device := resolve(given if device is None else device)).type == "meta":
            return make(*arguments, device=device, **named)
        result = make(*arguments, **named)
        return (set_label(result, given) if label_of(result) is ANYWHERE else result).to(device)

    return made


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """`copy.deepcopy` copies a tensor by way of its storage."""
    with torch._C._DisableTorchDispatch():
        copy = clone(storage)
    copy.claimed_device = getattr(storage, "claimed_device", None)
    return copy


def _saved_location(storage):
    label = getattr(storage, "claimed_device", None)
    return str(label) if isinstance(label, torch.device) and label.type == "cuda" else None


def _restore_location(storage, location):
    if location.startswith("cuda"):
        storage.claimed_device = resolve(location)
        return storage
    return None


def install(stack):
    """Replaces the parts of torch that know about devices, until `stack` closes."""
    methods = {
        "device": property(device_of),
        "is_cuda": property(lambda tensor: device_of(tensor).type == "cuda"),
        "is_cpu": property(lambda tensor: device_of(tensor).type == "cpu"),
        "to": _to,
        "cpu": lambda tensor: tensor.to(CPU),
        "cuda": lambda tensor, device=None: tensor.to(
            resolve("cuda" if device is None else device)
        ),
        "numpy": _numpy,
        "data_ptr": data_ptr,
        "pin_memory": _pinned,
        "is_pinned": lambda tensor: hasattr(tensor.untyped_storage(), "claims_to_be_pinned"),
        "tolist": lambda tensor: _plain.tolist(tensor.cpu() if tensor.is_cuda else tensor),
        "record_stream": lambda tensor, stream: None,
        "new_tensor": lambda tensor, data, dtype=None, device=None: torch.tensor(
            data, dtype=dtype or tensor.dtype, device=device or tensor.device
        ),
        **{name: _factory(getattr(Tensor, name)) for name in METHOD_FACTORIES},
    }
    functions = {
        **{name: _factory(getattr(torch, name)) for name in _FACTORIES},
        **{name: _from_data(getattr(torch, name)) for name in _FROM_DATA},
    }
    # `with torch.device(...)` lists the factories once, and must list the real ones.
    with torch.device("cpu"):
        torch.empty(0)
    locations = [(0, _saved_location, _restore_location), *torch.serialization._package_registry]
    for patch in (
        mock.patch.multiple(Tensor, **methods),
        mock.patch.multiple(torch, **functions),
        mock.patch.object(torch.UntypedStorage, "clone", _clone_storage),
        mock.patch.object(torch.serialization, "_package_registry", locations),
    ):
        stack.enter_context(patch)
