"""Input that comes as several tensors, such as a model's per-sample gradients."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from fjlt_torch import _checks


def values_of(x: Any) -> Any:
    return x.values() if isinstance(x, Mapping) else x


def name_of(key: Any) -> str:
    return key if isinstance(key, str) else repr(key)


def in_order(parts: Mapping[Any, Tensor], keys: tuple[Any, ...]) -> dict[str, Tensor]:
    """The parts in the order of these keys. Another order would give an unrelated result."""
    by_name = {name_of(key): part for key, part in parts.items()}
    names = [name_of(key) for key in keys]
    if len(parts) != len(names) or any(name not in by_name for name in names):
        strangers = sorted(set(by_name) ^ set(names))[:3]
        raise ValueError(
            f"x must have the keys of the first dict that this layer was given, but {strangers} are in only "
            "one of the two; to choose the order yourself, pass a list of the tensors"
        )
    return {name: by_name[name] for name in names}


def _is_float8(part: Any) -> bool:
    return isinstance(part, Tensor) and part.is_floating_point() and part.dtype.itemsize == 1


def as_matrices(x: Any, width: int, device: torch.device, owner: str) -> list[Tensor]:
    """Each tensor of a list or a dict, as (batch, its share of the width)."""
    named = list(x.items() if isinstance(x, Mapping) else enumerate(x))
    for name, part in named:
        if not _is_float8(part):
            _checks.floating(f"x[{name!r}]", part)
        _checks.same_device(f"x[{name!r}]", part, device, "the layer")
    total = sum(math.prod(part.shape[1:]) for _, part in named)
    batched = all(part.dim() > 0 and part.shape[0] == named[0][1].shape[0] for _, part in named)
    if not batched or total != width:
        listed = ", ".join(f"{name!r}: {tuple(part.shape)}" for name, part in named)
        fault = f"have {total} features in all, but this {owner} takes {width}"
        raise ValueError(
            f"the parts of x {fault if batched else 'must share their first dimension'}: {{{listed}}}"
        )
    return [part.reshape(part.shape[0], math.prod(part.shape[1:])) for _, part in named]


def common_dtype(parts: list[Tensor]) -> torch.dtype:
    """bfloat16 stands in for the 8-bit floats, all of whose values it holds."""
    dtypes = [torch.bfloat16 if _is_float8(part) else part.dtype for part in parts]
    return functools.reduce(torch.promote_types, dtypes)


def in_blocks(parts: list[Tensor], size: int) -> Iterator[Tensor]:
    """The joined columns, `size` at a time, in float32 or better. The last block is padded with zeros."""
    sums = torch.promote_types(common_dtype(parts), torch.float32)
    waiting: list[Tensor] = []
    room = size
    for part in parts:
        width = part.shape[1]
        edges = [0, *range(room, width, size), width]
        # One split, so that the backward pass makes the part's gradient once.
        for piece in part.split([end - start for start, end in itertools.pairwise(edges)], 1):
            waiting.append(piece.to(sums))
            room -= piece.shape[1]
            if room == 0:
                yield torch.cat(waiting, 1)
                waiting = []
                room = size
    if room < size:
        yield torch.cat([*waiting, waiting[0].new_zeros((waiting[0].shape[0], room))], 1)
