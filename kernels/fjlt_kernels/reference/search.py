"""The search of one table in plain PyTorch. It specifies what the C++ and Triton versions do.

1. Route: compute a key from each query to every centre.
2. Scan each query's nearest lists, which gives it a limit.
3. Apply the stopping rule, which chooses the other lists to probe.
4. Scan those lists, and keep the rows whose keys are within the limit as it falls.
5. Rescore those rows by their true distances.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels._budgets import Bounded, Estimated
from fjlt_kernels._layouts import (
    LISTS,
    SCANNED,
    Filter,
    Intervals,
    InvertedLists,
    Neighbours,
    Rows,
    Shortlist,
    Table,
)
from fjlt_kernels._stopping_rule import STOPPING_RULE as RULE
from fjlt_kernels._tensors import full_precision, widest
from fjlt_kernels.reference import probe_rule
from fjlt_kernels.reference.assign import squared_distances
from fjlt_kernels.reference.intervals import widened
from fjlt_kernels.reference.limits import Limits
from fjlt_kernels.reference.precondition import precondition
from fjlt_kernels.reference.rescore import admitted, rescore
from fjlt_kernels.reference.scan import bits_as_points, scan


def _least(owners: Tensor, values: Tensor, count: int, each: int) -> Tensor:
    """The places of the `each` least values of each of `count` owners, in order, padded with -1."""
    order = values.argsort(stable=True)
    order = pad(order[owners[order].argsort(stable=True)], (0, 1), value=-1)
    sizes = torch.bincount(owners, minlength=count)[:, None]
    nth = torch.arange(each, device=owners.device)
    return order[(sizes.cumsum(0) - sizes + nth).where(nth < sizes, -1)]


class _Search:
    def __init__(
        self,
        queries: Tensor,
        rows: Rows,
        table: Table,
        budget: Bounded | Estimated,
        filter: Filter | None,
        known: Neighbours | None = None,
        work: Tensor | None = None,
        intervals: Intervals | None = None,
    ) -> None:
        self.intervals = intervals
        self.queries, self.rows, self.table = queries, rows, table
        self.budget, self.filter, self.work = budget, filter, work
        map = table.preconditioner(budget)
        self.points = bits_as_points(queries) if map is None else precondition(queries, map)
        self.limits = Limits(queries, self.points, table, rows.metric, budget)
        self.limit = torch.full_like(self.limits.lengths, inf)
        if known is not None:
            self.limit = self.limits.of_distances(known.distances[:, -1])
        self.limit.masked_fill_(~queries.isfinite().all(1), -inf)
        self.uppers = self.limit.new_full((len(queries), budget.rank), inf)  # the least, in order
        # The query, the slot and the key of each candidate.
        self.candidates = [(rows.ids[:0], table.slots[:0], self.limit[:0])]
        if table.lists is None:  # Each group of a flat table is like a list around the origin.
            self.centres = torch.zeros_like(self.points[:1])
            ends = torch.arange(table.groups + 1, device=queries.device)
            self.offsets = ends * (len(table.codes) // table.groups)
        else:
            points = table.lists.centres.points
            self.centres = bits_as_points(points) if map is None else points
            self.offsets = table.lists.offsets

    def route(self, lists: InvertedLists) -> None:
        """Sets the keys to the centres, the keys by which the lists are ranked, and the first lists."""
        if self.rows.metric == "ip":
            wide = widest(self.points.device)
            with full_precision(self.points.device):
                self.to_centres = (-2 * self.points.to(wide) @ self.centres.to(wide).T).float()
            self.sigmas = probe_rule.deviations(
                self.limits.lengths[:, None], lists.spreads, self.points.shape[1]
            )
            self.keys = self.to_centres - RULE.ip_sigmas * self.sigmas
        else:
            self.keys = self.to_centres = squared_distances(self.points, self.centres)
        self.keys = self.keys.masked_fill((lists.sizes <= 0) | (self.limit == -inf)[:, None], inf)
        if self.filter is not None and self.filter.lists is not None:
            numbers = torch.arange(len(lists.sizes), device=self.keys.device)
            self.keys = self.keys.masked_fill(numbers != self.filter.lists[:, None], inf)
        self.ordered, order = self.keys.sort(dim=1, stable=True)
        sizes = lists.sizes[order]
        first = (sizes.cumsum(1) - sizes < self.budget.first_rows) & (self.ordered < inf)
        self.first = torch.empty_like(first).scatter_(1, order, first & (self.budget.rank > 0))
        self.nearest = order[:, 0]
        self.limits.allow_for_tails(lists, self.nearest)

    def scan(self, wanted: Tensor, probed: Tensor | None = None) -> None:
        """Scans the runs that `wanted` marks. A copy is passed over if its home list is `probed`."""
        table, count = self.table, len(self.queries)
        if self.work is not None:
            side = len(table.slots) // max(1, len(table.codes))
            self.work[:, SCANNED] += side * (wanted * self.offsets.diff()[: wanted.shape[1]]).sum(1)
        runs = self.centres, self.offsets, wanted
        for keys in scan(self.points, self.rows, table, *runs, self.intervals):
            margins = self.limits.margin * keys.bounds
            lower, upper = keys.estimates - margins, keys.estimates + margins
            if keys.widening:
                is_ip = self.rows.metric == "ip"
                lengths = self.limits.lengths[keys.queries, None] if is_ip else None
                lower, upper = widened(lower, upper, keys.widening[0], keys.widening[1], lengths)
            limits = pad(self.limit, (0, 1), value=-inf)[keys.queries, None]
            tile, nth, row = ((lower <= limits) & (lower < inf)).nonzero().unbind(1)
            query, position = keys.queries[tile, nth], keys.positions[tile, row]
            slots = table.slots[position]
            kept = admitted(self.rows, self.filter, slots, query)
            if probed is not None and table.lists is not None:
                copy = position - len(table.own_slots())
                kept &= (copy < 0) | ~probed[query, table.lists.homes[copy.clamp(min=0)]]
            pairs = tile[kept], nth[kept], row[kept]
            query, slots, lower = query[kept], slots[kept], lower[pairs]
            if rank := self.budget.rank:
                uppers = upper[pairs]
                least = pad(uppers, (0, 1), value=inf)[_least(query, uppers, count, rank)]
                self.uppers = torch.cat([self.uppers, least], 1).topk(rank, largest=False).values
                self.limit = self.limit.fmin(self.limits.of_uppers(self.uppers[:, -1]))
            kept = lower <= self.limit[query]
            self.candidates.append((query[kept], slots[kept], lower[kept]))

    def units(self, lists: InvertedLists) -> Tensor:
        sigmas = None
        if self.rows.metric == "ip":
            sigmas = self.sigmas.gather(1, self.nearest[:, None])[:, 0]
        spreads = lists.spreads[self.nearest]
        return probe_rule.units(self.uppers[:, -1], self.ordered[:, 0], spreads, sigmas)

    def thresholds(self, lists: InvertedLists) -> Tensor:
        """The key of the last list that each query probes, or infinity for all."""
        probes = self.budget.probes if isinstance(self.budget, Estimated) else None
        if probes is None or not self.budget.rank:
            return torch.full_like(self.limit, inf)
        filled = (lists.sizes > 0).sum()
        wanted = torch.full_like(self.limit, probes.n_probe)
        if probes.reach:
            shares = len(wanted) * self.first.sum(1) / filled
            excess = self.first.sum(0)[self.nearest] / (
                RULE.crowd_factor * shares + RULE.crowd_spare
            )
            bounds = probes.reach * self.units(lists) * excess.sqrt().clamp(1, probes.most_crowding)
            wanted = (probe_rule.weighted_gaps(self.ordered) <= bounds[:, None]).sum(1)
        stops = (wanted < filled * self.table.most_probed()) & (self.uppers[:, -1] < inf)
        last = self.ordered.gather(1, wanted.where(stops, 1).clamp(min=1).long()[:, None] - 1)
        return last[:, 0].where(stops, inf)

    def scan_lists(self, lists: InvertedLists) -> None:
        self.route(lists)
        self.scan(self.first)
        thresholds = self.thresholds(lists)[:, None]
        probed = self.first | ((self.keys <= thresholds) & (self.keys < inf))
        reached = probed & (self.to_centres <= self.limits.of_centres(self.limit, lists.radii))
        copies = reached & (thresholds < inf)  # A query that probes every list needs none.
        self.scan(
            torch.cat([reached & ~self.first, copies], 1), probed if len(lists.homes) else None
        )
        if self.work is not None:
            self.work[:, LISTS] += (reached | self.first).sum(1)

    def rescore(self, found: Neighbours) -> Neighbours:
        """Takes the candidates in order of their keys, in rounds. Each round lowers the limit."""
        query, slots, keys = map(torch.cat, zip(*self.candidates, strict=True))
        k = found.ids.shape[1]
        each = 2 * k + 8
        while len((kept := keys <= self.limit[query]).nonzero()):
            query, slots, keys = query[kept], slots[kept], keys[kept]
            some, owners = query.unique(return_inverse=True)
            places = _least(owners, keys, len(some), each)
            work = None if self.work is None else self.work[some]
            found.distances[some], found.ids[some] = rescore(
                self.queries[some],
                self.rows,
                pad(slots, (0, 1), value=-1)[places],
                k,
                known=Neighbours(found.distances[some], found.ids[some]),
                work=work,
            )
            if self.work is not None and work is not None:
                self.work[some] = work
            keys[places[places >= 0]] = math.nan  # No limit admits these again.
            self.limit = self.limit.minimum(self.limits.of_distances(found.distances[:, -1]))
            each *= 2
        return found


def search(
    queries: Tensor,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> tuple[Neighbours, None]:
    found = rescore(queries, rows, None, k, filter=filter, known=known, pending=pending, work=work)
    if not len(queries) or queries.is_meta:
        return found, None
    job = _Search(queries, rows, table, budget, filter, known, work)
    if table.lists is None:
        groups = torch.eye(table.groups, dtype=torch.bool, device=queries.device)
        job.scan(groups.repeat_interleave(len(queries) // table.groups, 0))
    else:
        job.scan_lists(table.lists)
    return job.rescore(Neighbours(found.distances.clone(), found.ids.clone())), None


def shortlist(
    queries: Tensor,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    intervals: Intervals,
    caps: Tensor,
    *,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Shortlist:
    assert table.lists is not None
    job = _Search(queries, rows, table, budget, filter, work=work, intervals=intervals)
    if not (isinstance(budget, Estimated) and budget.probes):
        job.limit = job.limit.minimum(caps)
    job.scan_lists(table.lists)
    query, slots, keys = map(torch.cat, zip(*job.candidates, strict=True))
    kept = keys <= job.limit.minimum(caps)[query]
    counts = torch.bincount(query[kept], minlength=len(queries))
    return Shortlist(counts, slots[kept][query[kept].argsort(stable=True)], job.limit)


def keys_of(queries: Tensor, table: Table, metric: str, distances: Tensor) -> Tensor:
    """The largest key of a row that is within each query's true distance."""
    assert table.for_queries is not None
    points = precondition(queries, table.for_queries)
    return Limits(queries, points, table, metric, Bounded(0, 1)).of_distances(distances)


def probe_units(
    queries: Tensor, rows: Rows, table: Table, budget: Estimated, *, filter: Filter | None = None
) -> Tensor:
    assert table.lists is not None
    job = _Search(queries, rows, table, budget, filter)
    job.route(table.lists)
    job.scan(job.first)
    return job.units(table.lists)
