"""The stored form of an index, in a file or a `state_dict`, as in docs/contributing/format.md."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fjlt_torch._format.migrate import FORMAT, migrated

UNREAD_BYTES = 64 << 20  # A memory-mapped load leaves tensors larger than this unread.


def with_header(tensors: dict[str, Tensor], facts: dict[str, Any]) -> dict[str, Tensor]:
    text = json.dumps({"format": FORMAT, **facts}, sort_keys=True)
    return {"header": torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8), **tensors}


@dataclass(frozen=True)
class Contents:
    """Tensors and numbers that came from outside. Each is checked as it is taken."""

    tensors: Mapping[str, Tensor]
    facts: dict[str, Any]
    source: str
    lazy: bool = False
    prefix: str = ""

    @classmethod
    def parse(cls, tensors: Mapping[str, Tensor], source: str, lazy: bool = False) -> Contents:
        try:
            facts = json.loads(tensors["header"].cpu().numpy().tobytes())
            version = facts["format"]
        except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise ValueError(
                f"{source} is not a saved fjlt-torch index: it has no valid header"
            ) from error
        if version not in range(1, FORMAT + 1):
            raise ValueError(
                f"{source} has format {version!r}, but this release reads formats up to {FORMAT}; "
                "upgrade fjlt-torch"
            )
        return cls(tensors=tensors, facts=migrated(facts), source=source, lazy=lazy)

    def part(self, name: str) -> Contents:
        return replace(self, facts=self.fact(name, dict), prefix=f"{self.prefix}{name}.")

    def has(self, name: str) -> bool:
        return self.prefix + name in self.tensors

    def require(self, holds: Any, what: str) -> None:
        if not holds:
            raise ValueError(f"{self.source} is damaged: {self.prefix}{what} is missing or invalid")

    def fact(self, name: str, kind: type) -> Any:
        self.require(type(self.facts.get(name)) is kind, name)
        return self.facts[name]

    def count(self, name: str, most: int = 2**63) -> int:
        self.require(0 <= self.fact(name, int) <= most, name)
        return self.facts[name]

    def real(self, name: str, least: float = 0.0, most: float = 3.5e38) -> float:
        self.require(least <= self.fact(name, float) <= most, name)
        return self.facts[name]

    def tensor(
        self,
        name: str,
        dtype: torch.dtype | tuple[torch.dtype, ...],
        *shape: int | None,
        finite: bool = True,
    ) -> Tensor:
        """The tensor of this name, dtype and shape, where None is any size."""
        self.require(isinstance(self.tensors.get(self.prefix + name), Tensor), name)
        found = self.tensors[self.prefix + name]
        dtypes = dtype if isinstance(dtype, tuple) else (dtype,)
        self.require(found.dtype in dtypes and found.dim() == len(shape), name)
        self.require(
            all(want in (None, size) for want, size in zip(shape, found.shape, strict=True)), name
        )
        unread = self.lazy and found.nbytes > UNREAD_BYTES
        if finite and found.is_floating_point() and found.numel() and not unread:
            self.require(all(map(math.isfinite, found.aminmax())), name)
        return found

    def indices(self, name: str, length: int | None, least: int, end: int) -> Tensor:
        """int32 from `least` to below `end`."""
        found = self.tensor(name, torch.int32, length)
        self.require(not len(found) or (least <= found.min() and found.max() < end), name)
        return found
