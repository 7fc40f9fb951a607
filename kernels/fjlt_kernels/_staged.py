"""The tensor code around the inner loops, shared by the reference and Triton backends.

Each function takes those loops as arguments. Shapes depend only on the shapes given, and nothing is
read back from the device, so a call can be captured in a CUDA graph.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels.tables import (
    BLOCK,
    CODE_BLOCK,
    FARTHEST,
    TOO_FAR,
    Centres,
    CodeTable,
    Plan,
    Spill,
    Table,
)

NOTHING = 2**63 - 1  # the entry of no row; others are (key << 32) | position
_WORKING_SET = 1 << 23  # elements of a temporary


def batches(count: int, elements_each: int) -> Iterator[slice]:
    """Slices of `count` items, each within the working set. No items still give one slice."""
    size = max(1, _WORKING_SET // max(1, elements_each))
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def widest(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which have none."""
    return torch.float32 if device.type == "mps" else torch.float64


def unpack_signs(signs: Tensor, dtype: torch.dtype) -> Tensor:
    """Bits, lowest first, as 1 and -1."""
    bits = (signs[..., None] >> torch.arange(8, dtype=torch.uint8, device=signs.device)) & 1
    return 1 - 2 * bits.flatten(-2).to(dtype)


def sortable(bits: Tensor) -> Tensor:
    """Makes the bits of floats sort as the floats do. It is its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def smallest(tensor: Tensor, count: int, filler: float) -> Tensor:
    """The `count` smallest of each row, in order, padded with `filler`."""
    if tensor.shape[1] < count:
        tensor = torch.cat([tensor, tensor.new_full((len(tensor), count), filler)], 1)
    return tensor.topk(count, largest=False).values


def nearest_by_id(distances: Tensor, ids: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The k nearest of each row, ties by id. An id of -1 is padding, and goes last."""
    missing = max(0, k - ids.shape[1])
    ids, distances = pad(ids, (0, missing), value=-1), pad(distances, (0, missing))
    by_id = (ids ^ -(2**63)).argsort(dim=1)  # as unsigned numbers, among which -1 is the largest
    distances, order = distances.masked_fill(ids < 0, inf).gather(1, by_id).sort(dim=1, stable=True)
    return distances[:, :k].contiguous(), ids.gather(1, by_id.gather(1, order[:, :k]))


def _centred(x: Tensor, origin: Tensor, scale: float, norm: float) -> Tensor:
    """Rows rescaled to `norm` unless it is 0, times `scale`, padded, less `origin`, and clamped."""
    if norm > 0:
        x = x.to(widest(x.device))
        lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
        x = x * torch.where(lengths == 0, 0, norm / lengths)
    x = pad(x.float(), (0, len(origin) - x.shape[1]))
    return (x * scale - origin).clamp_(-FARTHEST, FARTHEST)


def rotate(
    hadamard: Callable[[Tensor], Tensor],
    x: Tensor,
    origin: Tensor,
    signs: Tensor,
    scale: float,
    norm: float,
    width: int,
) -> Tensor:
    """An index's change of coordinates, as float32 of `width` columns.

    Rows are centred. Each row of `signs` is then one H·D, on the widest window that is a power of
    two, at the front and at the back by turns. So the map is orthogonal at any multiple of 16, where
    padding to a power of two could nearly double the width.
    """
    x, padded = _centred(x, origin, scale, norm), len(origin)
    window = 1 << (padded.bit_length() - 1)
    for turn, diagonal in enumerate(unpack_signs(signs, x.dtype)):
        part = slice(padded - window, padded) if turn % 2 else slice(0, window)
        x[:, part] = hadamard(x[:, part] * diagonal[part])
    return x[:, :width].contiguous()


def reduce(
    head_and_tail: Callable[[Tensor, Tensor, float], Tensor],
    x: Tensor,
    origin: Tensor,
    basis: Tensor,
    scale: float,
    norm: float,
    lift: float,
) -> Tensor:
    """Centred rows times a basis, as float32.

    `basis` is (width / 16, len(origin), 16): a matrix, 16 columns at a time. Its last column is 0,
    and that of the result is `lift` times the *tail*: the length of what the others leave out.
    """
    return head_and_tail(_centred(x, origin, scale, norm), basis, lift)


def assign(
    route: Callable[..., Tensor], points: Tensor, centres: Centres, barred: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each point's nearest centre but the one `barred` to it, as int32, and its squared distance."""
    found = []
    for batch in batches(len(points), len(centres.points)):
        squares = route(points[batch], centres.points).nan_to_num(inf, inf)
        if barred is not None:
            squares.scatter_(1, barred[batch, None].long(), inf)
        found.append(squares.min(1))
    return torch.cat([f.indices for f in found]).int(), torch.cat([f.values for f in found])


def within_budget(near: Tensor, horizons: Tensor, budget: float, decay: float) -> Tensor:
    """`Plan`'s rule, for centres at the sorted squared distances `near`."""
    ranks = torch.arange(1, near.shape[1] + 1, device=near.device)
    return ranks * (decay * (near - near[:, :1]) / horizons.clamp(min=1e-30)).exp() <= budget


def _keys(entries: Tensor) -> Tensor:
    """NaN where there is no row."""
    return sortable((entries >> 32).int()).view(torch.float32)


class _Shortlists:
    """The best entries and the smallest uppers of each query, over the cells probed so far."""

    def __init__(self, queries: Tensor, limits: Tensor | None, plan: Plan) -> None:
        limits = queries.new_full((len(queries),), inf) if limits is None else limits
        self.plan, self.horizons, self.tails = plan, limits, plan.tail * queries[:, -1].square()
        self.entries = limits.new_full((len(limits), plan.keep), NOTHING, dtype=torch.int64)
        self.uppers = limits.new_full((len(limits), plan.rank), inf)

    def add(self, entries: Tensor, uppers: Tensor) -> None:
        plan = self.plan
        self.entries = smallest(torch.cat([self.entries, entries], 1), plan.keep, NOTHING)
        if plan.rank:
            self.uppers = smallest(torch.cat([self.uppers, uppers], 1), plan.rank, inf)
            ranked = self.uppers[:, -1].clamp(min=0) * plan.stretch + self.tails
            self.horizons = torch.minimum(self.horizons, ranked)

    def limits(self) -> Tensor:
        return torch.fmin(self.horizons, _keys(self.entries[:, -1]))


def probe(
    route: Callable[..., Tensor],
    scan: Callable[..., tuple[Tensor, Tensor]],
    queries: Tensor,
    centres: Centres,
    table: Table,
    plan: Plan,
    limits: Tensor | None,
    spill: Spill | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Candidates for each query, by the rules in `Plan`; `limits` bounds their keys from the start.

    Returns their slots, in any order and padded with -1; a floor under the key of every other row
    in the cells probed; and about how many cells that was. A NaN query gets no rows and floor 0.
    """
    lists = _Shortlists(queries, limits, plan)
    keep = min(plan.keep, max(1, table.longest) * BLOCK)

    crowded = torch.full_like(lists.horizons, inf)

    def visit(cells: Tensor, each: int) -> None:
        nonlocal crowded
        for wave in batches(cells.shape[1], len(queries) * each):
            some = cells[:, wave].contiguous()
            found = scan(queries, centres.points, table, some, lists.limits(), plan.margin, each)
            lists.add(*found)
            if each < keep and some.shape[1]:
                worst = found[0].unflatten(1, (-1, each)).amax(2).amin(1)
                crowded = torch.fmin(crowded, _keys(worst))

    squares = route(queries, centres.points).nan_to_num(inf, inf).masked_fill(table.sizes <= 0, inf)
    most = int(min(max(plan.first_cells, plan.budget), len(centres.points)))
    near, cells = squares.topk(most, largest=False)
    sizes, ranks = table.sizes[cells], torch.arange(1, most + 1, device=cells.device)
    first = (sizes.cumsum(1) - sizes < plan.first_rows) & (ranks <= plan.first_cells) & (near < inf)
    visit(cells.masked_fill(~first, -1)[:, : plan.first_cells], keep)

    horizons = lists.horizons[:, None]
    touching = (table.radii[cells] + horizons.clamp(min=0).sqrt() / plan.slack).square() * 1.01
    rest = within_budget(near, horizons - lists.tails[:, None], plan.budget, plan.decay)
    rest &= (near <= touching) & ~first & (near < inf)
    # Under true bounds, few rows of any later cell pass. A cell that fills its list lowers the floor.
    limited = plan.rank or limits is not None
    few = limited and plan.margin >= 1 and plan.stretch == 1 and not plan.tail
    each = min(keep, max(32, 2 * plan.rank or plan.keep // 8)) if few else keep
    visit(cells.masked_fill(~rest, -1)[:, : int(min(plan.budget, most))], each)

    if spill is not None:
        probed = torch.zeros_like(squares, dtype=torch.bool).scatter_(1, cells, first | rest)
        cells, each = (
            cells.masked_fill(~(first | rest), -1),
            min(plan.keep, max(1, spill.table.longest) * BLOCK),
        )
        for wave in batches(most, len(queries) * each):
            some = cells[:, wave].contiguous()
            entries, uppers = scan(
                queries, centres.points, spill.table, some, lists.limits(), plan.margin, each
            )
            real = entries < NOTHING
            new = real & ~probed.gather(1, spill.homes[(entries & 0xFFFFFFFF) * real].long())
            # Copies are numbered after the first rows.
            lists.add((entries + len(table.slots)).where(new, NOTHING), uppers.where(new, inf))

    floors, visited = lists.limits(), (first | rest).sum(1).int()
    kept = _keys(lists.entries) <= floors[:, None]
    positions = (lists.entries & 0xFFFFFFFF) * kept
    slots = table.slots[positions.clamp(max=len(table.slots) - 1)]
    if spill is not None:
        positions = positions - len(table.slots)
        slots = slots.where(positions < 0, spill.table.slots[positions.clamp(min=0)])
    return (
        slots.masked_fill(~kept, -1),
        floors.minimum(crowded).masked_fill(visited == 0, 0),
        visited,
    )


def rescore(
    measure: Callable[..., Tensor],
    queries: Tensor,
    vectors: Tensor,
    ids: Tensor,
    slots: Tensor,
    metric: str,
    k: int,
) -> tuple[Tensor, Tensor]:
    """The k nearest of each query's `slots` by true distance, as float32 distances and ids.

    `slots` has a row for each query, or one for all, and -1 is padding. Sums are in float64. A query
    that is not finite gets only padding.
    """
    distances = queries.new_full((len(queries), k), inf, dtype=torch.float32)
    nearest = ids.new_full((len(queries), k), -1)
    if 0 in (len(queries), len(vectors), slots.shape[1]):
        return distances, nearest
    unfit = ~queries.isfinite().all(1, keepdim=True)
    for wave in batches(slots.shape[1], len(queries)):
        some = slots[:, wave].expand(len(queries), -1)
        found = measure(queries, vectors, some, metric)
        names = ids[some.clamp(min=0)].masked_fill((some < 0) | unfit | found.isnan(), -1)
        distances, nearest = nearest_by_id(
            torch.cat([distances, found], 1), torch.cat([nearest, names], 1), k
        )
    return distances, nearest


def code_probe(
    scan: Callable[..., Tensor],
    queries: Tensor,
    table: CodeTable,
    cells: Tensor,
    limits: Tensor,
    k: int,
    kind: str,
    exchangeable: bool,
) -> tuple[Tensor, Tensor]:
    """The k nearest codes within `limits` in each query's `cells`, as distances and labels.

    `cells` has a row for each query, or one for all, and -1 is padding. Ties go by label, and the
    padding is (TOO_FAR, -1). The `kind` of distance is "bits" that differ, "symbols" (bytes) that
    differ, or "counts": the l1 distance of bytes modulo 256. `exchangeable` tells a backend that the
    coordinates are in random order, so that it may drop a row on the evidence of a prefix.
    """
    best = limits.new_full((len(queries), k), NOTHING, dtype=torch.int64)
    limits = limits.clamp(max=TOO_FAR - 1)
    keep = min(k, max(1, table.longest) * CODE_BLOCK)
    for wave in batches(cells.shape[1], len(queries) * keep):
        some = cells[:, wave].expand(len(queries), -1).contiguous()
        best = smallest(torch.cat([best, scan(queries, table, some, limits, keep, kind)], 1), k, 0)
        limits = torch.minimum(limits, (best[:, -1] >> 32).int())
    return (best >> 32).clamp(max=TOO_FAR).int(), torch.where(best == NOTHING, -1, best).int()
