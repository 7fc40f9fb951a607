"""What a compact index keeps beside its packed rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import MOST_CENTRES, TRAILER, Centres, Codebook, Preconditioner
from fjlt_torch._format.contents import UNREAD_BYTES, Contents
from fjlt_torch._random import seeded_rotation


class Errors(NamedTuple):
    """The distances from the rows that have been added to their decoded values."""

    rows: int = 0
    squares: float = 0.0
    largest: float = 0.0

    def joined(self, other: Errors) -> Errors:
        return Errors(
            self.rows + other.rows, self.squares + other.squares, max(self.largest, other.largest)
        )


class Router(NamedTuple):
    """The centres in a table's coordinates."""

    map: Preconditioner
    centres: Centres


class Packing(NamedTuple):
    """Rows are rotated by `ft.Rotation(dim, seed=seed)`, and then coded once and for all. Centres are
    only ever added, and the first is the origin. A cosine row is coded at length 1, and has its length
    in one more word."""

    codebook: Codebook
    seed: int
    has_lengths: bool
    errors: Errors = Errors()
    trained: int = 0  # the rows that had been added when centres were last fitted
    usual: float = 0.0  # the median distance to a centre then
    spare: int = 0  # the centres that stray rows may get until the next time
    router: Router | None = None  # kept from the last add

    @property
    def words(self) -> int:
        centres, bits = self.codebook
        return kernels.code_words(centres.shape[1], bits) + TRAILER + self.has_lengths

    def codes_like(self, other: Packing) -> bool:
        """Whether the other's rows can be taken over as they are."""
        return (self.seed, self.codebook.bits) == (other.seed, other.codebook.bits)

    def rotated(self, rows: Tensor, back: bool = False) -> Tensor:
        return kernels.rotate(rows, seeded_rotation(self.seed, rows.shape[1], rows.device), back)

    def unpacked(self, packed: Tensor) -> Tensor:
        rows = self.rotated(kernels.decode(packed, self.codebook), back=True)
        return rows.mul_(packed[:, -1:].view(torch.float32)) if self.has_lengths else rows

    def _centres_of(self, packed: Tensor, slots: Tensor | slice) -> Tensor:
        return packed[slots, self.words - self.has_lengths - 1] & (MOST_CENTRES - 1)

    def _with_centres(self, centres: Tensor) -> Packing:
        return self._replace(codebook=Codebook(centres, self.codebook.bits), router=None)

    def extended(self, more: Tensor) -> Packing:
        return self._with_centres(torch.cat([self.codebook.centres, more])) if len(more) else self

    def _renumber(self, packed: Tensor, numbers: Tensor) -> None:
        for batch in kernels.batches(len(packed), 8):
            old = self._centres_of(packed, batch)
            packed[batch, self.words - self.has_lengths - 1] ^= old ^ numbers[old]

    def in_use(self, packed: Tensor, alive: Tensor | None = None) -> Tensor:
        """Marks the origin, and the centres of these rows, or of those that are `alive`."""
        used = torch.arange(len(self.codebook.centres), device=packed.device) == 0
        for batch in kernels.batches(len(packed), 8):
            centres = self._centres_of(packed, batch)
            used[centres if alive is None else centres * alive[batch]] = True
        return used

    def trimmed(self, packed: Tensor) -> Packing:
        """With only the centres that are `in_use`. The rows are renumbered in place."""
        used = self.in_use(packed)
        self._renumber(packed, used.cumsum(0).int() - 1)
        return self._with_centres(self.codebook.centres[used])

    def joined(self, other: Packing, packed: Tensor) -> Packing:
        """With the centres of `other` too, whose rows `packed` are renumbered in place."""
        other = other.trimmed(packed)
        first = len(self.codebook.centres)
        more = other.codebook.centres[bool(first) :]  # There is one origin.
        end = first + len(more)
        if end > MOST_CENTRES:
            raise ValueError(
                f"the rows have {end:,} centres, past the {MOST_CENTRES:,} of one index; use more ranks"
            )
        numbers = torch.arange(max(0, first - 1), end, dtype=torch.int32, device=packed.device)
        numbers[0] = 0
        other._renumber(packed, numbers)
        errors = self.errors.joined(other.errors)
        return self.extended(more)._replace(errors=errors, trained=errors.rows, usual=other.usual)

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        facts = {
            "trained": self.trained,
            "usual": self.usual,
            "spare": self.spare,
            **self.errors._asdict(),
        }
        return {"packing.centres": self.codebook.centres}, {"packing": facts}

    def restored(self, saved: Contents, packed: Tensor, seed: int) -> Packing:
        """The saved one, which has the settings of this."""
        saved = saved.part("packing")
        centres = saved.tensor("centres", torch.float32, None, self.codebook.centres.shape[1])
        saved.require(
            bool(len(packed)) <= len(centres) <= MOST_CENTRES and not centres[:1].any(), "centres"
        )
        unread = saved.lazy and packed.nbytes > UNREAD_BYTES
        for batch in () if unread else kernels.batches(len(packed), 32):
            *floats, numbers = kernels.trailers_of(packed[batch], self.codebook)
            sizes = torch.stack(floats)
            saved.require(
                (numbers < len(centres)).all() and (sizes.isfinite() & (sizes >= 0)).all(), "rows"
            )
        errors = Errors(
            saved.count("rows"),
            saved.real("squares", most=1e300),
            saved.real("largest", most=1e300),
        )
        return self._with_centres(centres)._replace(
            seed=seed,
            errors=errors,
            trained=saved.count("trained", errors.rows),
            spare=saved.count("spare", MOST_CENTRES),
            usual=saved.real("usual", most=1e300),
        )
