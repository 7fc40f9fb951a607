"""References to the stand-in device's memory that do not keep it alive, as addresses do not."""

import weakref

import torch
from torch.utils._pytree import tree_map

from .kernel import Fault

# As a float of any width this byte makes a huge negative number, and as an integer a negative one.
POISON = 0xFB


class Address(int):
    """What `data_ptr` gives for a tensor on the device. It knows the tensor's extent."""

    @classmethod
    def of(cls, tensor):
        address = cls(torch._C.TensorBase.data_ptr(tensor))
        address.storage = weakref.ref(tensor.untyped_storage())
        address.layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        address.dtype = tensor.dtype
        return address

    def __add__(self, offset):
        """An address further into the same memory, which may be read to its end."""
        address = Address(int(self) + offset)
        address.storage, address.dtype = self.storage, self.dtype
        size = self.dtype.itemsize
        first, storage = self.layout[0] + offset // size, self.storage()
        address.layout = first, torch.Size([storage.nbytes() // size - first]), (1,)
        return address

    def __eq__(self, other):
        """Memory that has been freed and handed out again is not the same."""
        is_same = not isinstance(other, Address) or self.storage() is other.storage()
        return is_same and int(self) == other.__int__() if isinstance(other, int) else False

    __hash__ = int.__hash__

    def tensor(self, reader):
        storage = self.storage()
        if storage is None and self.layout[1].numel():
            raise Fault(f"{reader} uses memory that has been freed")
        with torch._C._DisableTorchDispatch():
            blank = torch.empty(0, dtype=self.dtype)
            return blank if storage is None else blank.set_(storage, *self.layout)


def as_addresses(values):
    def lowered(value):
        is_dense = isinstance(value, torch.Tensor) and value.layout is torch.strided
        return Address.of(value) if is_dense and value.is_cuda else value

    return tree_map(lowered, values)


def as_tensors(values, reader):
    return tree_map(lambda v: v.tensor(reader) if isinstance(v, Address) else v, values)
