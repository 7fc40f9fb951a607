"""A growing table of strings, which holds no Python object for any of them."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._buffers import extended
from fjlt_torch._convert.columns import MOST_BYTES
from fjlt_torch._format.contents import Contents

_CODING = "utf-8", "surrogatepass"  # Lone surrogates, as in odd file names, then survive too.
_PLACE = np.uint64(2**32 - 1)  # An entry is a string's hash, above its place.
_HALF = np.uint64(32)
_GROWTH = 1 / 64


def _hashes(encoded: list[bytes]) -> np.ndarray:
    return np.fromiter(map(zlib.crc32, encoded), np.uint64, len(encoded)) << _HALF


def _encoded(strings: Iterable[str]) -> list[bytes]:
    return list(map(str.encode, strings, *map(repeat, _CODING)))


def _with_more(buffer: Tensor, used: int, more: np.ndarray) -> Tensor:
    if used + len(more) > len(buffer):
        buffer = extended(buffer, used, used + max(len(more), int(_GROWTH * used) + 64), True)
    buffer.numpy()[used : used + len(more)] = more
    return buffer


class Strings:
    """One version of the table, which always stays on the host. Later versions write past its end.

    A string costs its UTF-8 bytes, 8 for where it ends, and 8 in one of a few sorted runs of entries.
    """

    def __init__(
        self,
        data: Tensor | None = None,
        ends: Tensor | None = None,
        count: int = 0,
        runs: tuple[np.ndarray, ...] = (),
    ) -> None:
        self._data = torch.empty(0, dtype=torch.uint8, device="cpu") if data is None else data
        self._ends = torch.zeros(1, dtype=torch.int64, device="cpu") if ends is None else ends
        self._count, self._runs = count, runs

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        return self._data.nbytes + self._ends.nbytes + sum(run.nbytes for run in self._runs)

    def _extended(self, encoded: list[bytes]) -> Strings:
        count, size = self._count, int(self._ends[self._count])
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        data = _with_more(self._data, size, np.frombuffer(b"".join(encoded), np.uint8))
        ends = _with_more(self._ends, count + 1, size + lengths.cumsum())
        runs = [
            *self._runs,
            _hashes(encoded) | np.arange(count, count + len(encoded), dtype=np.uint64),
        ]
        while len(runs) > 1 and len(runs[-2]) <= 4 * len(runs[-1]):
            runs[-2:] = [np.concatenate(runs[-2:])]
        runs[-1].sort()
        return Strings(data, ends, count + len(encoded), tuple(runs))

    def extended(self, name: str, strings: list[str]) -> Strings:
        grown = self
        for batch in batches(len(strings), 64) if strings else ():
            encoded = _encoded(strings[batch])
            if len(longest := max(encoded, key=len)) > MOST_BYTES:
                raise ValueError(
                    f"{name} has a string of {len(longest):,} bytes, past the limit of {MOST_BYTES:,}"
                )
            grown = grown._extended(encoded)
        return grown

    def including(self, name: str, strings: list[str]) -> tuple[Strings, np.ndarray]:
        """The table with those of some distinct strings that are new, and the place of each string."""
        places = self.find(strings)
        new = np.flatnonzero(places < 0)
        places[new] = np.arange(len(new)) + len(self)
        return self.extended(name, list(map(strings.__getitem__, new.tolist()))), places

    def _bytes_at(self, places: np.ndarray) -> Iterator[bytes]:
        ends = self._ends.numpy()
        spans = map(slice, ends[places].tolist(), ends[places + 1].tolist())
        return map(bytes, map(self._data.numpy().data.__getitem__, spans))

    def take(self, places: np.ndarray) -> list[str]:
        return list(map(bytes.decode, self._bytes_at(places), *map(repeat, _CODING)))

    def selected(self, places: np.ndarray) -> Strings:
        chosen = Strings()
        for batch in batches(len(places), 64) if len(places) else ():
            chosen = chosen._extended(list(self._bytes_at(places[batch])))
        return chosen

    def find(
        self, strings: list[str], expiry: np.ndarray | None = None, version: int = 0
    ) -> np.ndarray:
        """The place of each string, or -1. A place whose `expiry` is not past the `version` is skipped."""
        encoded, found = _encoded(strings), np.full(len(strings), -1)
        hashes = _hashes(encoded)
        for run in self._runs:
            starts = run.searchsorted(hashes)
            counts = run.searchsorted(hashes | _PLACE, "right") - starts
            asked = np.repeat(np.arange(len(strings)), counts)
            at = np.arange(len(asked)) + (starts - counts.cumsum() + counts)[asked]
            places = (run[at] & _PLACE).astype(np.int64)
            if expiry is not None:
                asked, places = (column[expiry[places] > version] for column in (asked, places))
            pairs = self._bytes_at(places), map(encoded.__getitem__, asked.tolist())
            is_equal = np.fromiter(map(operator.eq, *pairs), bool, len(asked))
            found[asked[is_equal]] = places[is_equal]
        return found

    def export(self, prefix: str) -> dict[str, Tensor]:
        entries = np.concatenate([np.empty(0, np.uint64), *self._runs])
        entries.sort()
        return {
            f"{prefix}.data": self._data[: int(self._ends[self._count])],
            f"{prefix}.ends": self._ends[: self._count + 1],
            f"{prefix}.entries": torch.from_numpy(entries.view(np.int64)),
        }

    @classmethod
    def restored(cls, saved: Contents, prefix: str, count: int | None = None) -> Strings:
        entries = (
            saved.tensor(f"{prefix}.entries", torch.int64, count).cpu().numpy().view(np.uint64)
        )
        ends = saved.tensor(f"{prefix}.ends", torch.int64, len(entries) + 1).cpu()
        data = saved.tensor(f"{prefix}.data", torch.uint8, None).cpu()
        is_sound = ends[0] == 0 and ends[-1] == len(data) and (ends[1:] >= ends[:-1]).all()
        in_order = (entries[1:] > entries[:-1]).all() and ((entries & _PLACE) < len(entries)).all()
        saved.require(is_sound and in_order, prefix)
        return cls(data, ends, len(entries), (entries,))
