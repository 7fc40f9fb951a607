"""The elements of a column of lists.

Such a column keeps each distinct list once, as JSON among its strings, so a row's code names its whole list.
"""

from __future__ import annotations

import itertools
import json
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._convert.columns import values_of
from fjlt_torch._index.rows.strings import Strings


class Members(NamedTuple):
    """Those of a column's first so many lists, on the host."""

    lists: int
    codes: Tensor  # ascending: each element itself, or its place in `strings`
    owners: Tensor  # the list of each
    strings: Strings

    def between(self, least: int, most: int) -> Members:
        codes = self.codes.numpy()
        part = slice(codes.searchsorted(least), codes.searchsorted(most, "right"))
        return self._replace(codes=self.codes[part], owners=self.owners[part])


class MemberCache:
    """The versions of a column share one, which grows when a filter meets new lists."""

    def __init__(self) -> None:
        none = torch.empty(0, dtype=torch.int64, device="cpu")
        self._known, self._lock = Members(0, none, none, Strings()), threading.Lock()

    def of(self, name: str, lists: Strings) -> Members:
        with self._lock:
            done, *first_parts, strings = self._known
            if done >= len(lists):
                return self._known
            parts, new = [tuple(first_parts)], np.arange(done, len(lists))
            for batch in batches(len(new), 64):
                parsed = json.loads(f"[{','.join(lists.take(new[batch]))}]")
                values = values_of(name, list(itertools.chain.from_iterable(parsed)))
                codes = values.codes
                if values.strings is not None:
                    strings, numbers = strings.including(name, values.strings)
                    codes = torch.from_numpy(numbers)[codes]
                parts.append((codes, torch.from_numpy(new[batch].repeat(list(map(len, parsed))))))
            codes, owners = map(torch.cat, zip(*parts, strict=True))
            # This sort takes linear time where only a few members are new.
            order = torch.from_numpy(codes.numpy().argsort(kind="stable"))
            self._known = Members(len(lists), codes[order], owners[order], strings)
            return self._known
