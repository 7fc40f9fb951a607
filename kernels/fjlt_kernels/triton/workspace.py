"""The groups of arguments that the kernels of one search share."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

# The stages of a search. Each chooses lists, and then scans them.
FIRST = tl.constexpr(0)  # the nearest lists, for a first limit
PROBED = tl.constexpr(1)  # those that the stopping rule asks for, for the final limit
HIT = tl.constexpr(2)  # those that had a key within that limit, for the candidates
STAGES = tl.constexpr(3)

# The columns of `Work.state`.
# The hard limit comes from the known neighbours or the radius. It is -inf if the query is not finite.
HARD_LIMIT = tl.constexpr(0)
LIMIT = tl.constexpr(1)  # on the keys that the next scan takes
ERROR = tl.constexpr(2)  # what rounding may add to its distances; by inner product, to its keys
TAIL = tl.constexpr(3)  # the length of what the table leaves out of it
ALLOWANCE = tl.constexpr(4)  # for what the keys cannot see
THRESHOLD = tl.constexpr(5)  # the key of the last list that it probes
FIRST_LISTS = tl.constexpr(6)  # how many
NEAREST = tl.constexpr(7)  # list
STATE = tl.constexpr(8)

EMPTY = tl.constexpr(0x7F800000)  # the bits of infinity, in `buckets` and `hits`
# An item of work is an int64 of a list, a tile of its queries, and a chunk of its rows.
LIST_SHIFT = tl.constexpr(40)
TILE_SHIFT = tl.constexpr(26)


class Lists(NamedTuple):
    """A table's `InvertedLists`. A flat table has none, and `Points.lists` is then 0."""

    centres: Tensor  # (lists, width)
    offsets: Tensor  # (2 * lists + 1,)
    homes: Tensor  # (copies,)
    sizes: Tensor  # (lists,)
    radii: Tensor  # (lists,)
    spreads: Tensor  # (lists,)
    first_copy: int  # its position in the table, or -1 if this search scans no copies


class Work(NamedTuple):
    """What the kernels hand to each other. Uppers and keys in int32 have been through `sortable`."""

    state: Tensor  # (queries, STATE) float32
    buckets: Tensor  # (queries, bucket_count) int32: the least upper that fell in each
    hits: Tensor  # (queries, lists) int32: the least key in each probed list
    members: Tensor  # (lists, queries) int16: the queries that scan each list in this stage
    items: Tensor  # int64: the work of this stage
    counters: Tensor  # (STAGES, lists + 1) int32: the members of each list, and then the items
    bucket_count: int  # a power of two
    chunk_blocks: int  # the blocks of rows in an item
    margin: float  # the share of the bound on a key's error that is allowed for


@triton.jit
def counters_of(stage: tl.tensor, work: Work, lists: tl.tensor) -> tl.tensor:
    return work.counters + stage * (lists + 1)
