"""quantise, assign and probe, in every version, against true distances."""

import math

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import run
from fjlt_kernels import BLOCK, SPAN, ZERO, Plan, Spill
from fjlt_torch._index.base import map_tensors
from fjlt_torch._index.clustering import as_centres, lay_out
from fjlt_torch._index.encoding import as_table
from support import all_distances, clustered


@pytest.mark.parametrize("width", [16, 80, 1040])
def test_quantise(kernels, width):
    rows, centres = torch.randn(3 * BLOCK, width), torch.randn(2, width)
    cells = torch.tensor([1, 0, 1], dtype=torch.int32)
    rows[0], rows[1, 3], rows[2] = centres[1], 1e6, centres[1] + 1
    codes, stats = (t.cpu() for t in run("quantise", *map(kernels.put, (rows, centres, cells))))
    residuals = rows - centres[cells].repeat_interleave(BLOCK, 0)
    whole = codes.transpose(1, 2).reshape(-1, width).double() - ZERO
    norms, steps, errors = stats.transpose(0, 1).flatten(1).double()
    left = residuals - whole * steps[:, None]
    torch.testing.assert_close(norms, residuals.double().norm(dim=1), rtol=1e-5, atol=0)
    assert ((errors - left.norm(dim=1)).abs() <= 1e-6 * norms).all()
    assert (left.abs() <= 0.5001 * steps[:, None]).all()
    squares = torch.nn.functional.pad(whole, (0, -width % SPAN)).square()
    groups = squares.view(len(rows), -1, SPAN // 4, 2, 2).sum((2, 4)).amax((1, 2)).sqrt()
    assert whole.abs().max() <= 63
    assert groups.max() <= 242
    assert ((groups >= 226) | (whole.abs().amax(1) == 63))[1:].all(), "the steps are too coarse"


@pytest.mark.parametrize("width", [16, 48, 528])
def test_assign(kernels, width):
    points, means = clustered(kernels.size(500, 30), width), clustered(70, width, seed=1)
    cells, squares = run("assign", kernels.put(points), as_centres(kernels.put(means)))
    nearest = all_distances(points, means).square().min(1)
    assert torch.equal(cells.cpu().long(), nearest.indices)
    torch.testing.assert_close(squares.cpu().double(), nearest.values, rtol=1e-5, atol=0)

    barred = kernels.put(nearest.indices, torch.int32)
    seconds = run("assign", kernels.put(points), as_centres(kernels.put(means)), barred)[0]
    assert torch.equal(seconds.cpu().long(), all_distances(points, means).argsort(1)[:, 1])


def table_of(rows, means, owners):
    layout = lay_out(owners, len(means), BLOCK)
    with ft.use_backend("reference"):
        codes, stats = run("quantise", rows[layout.members.clamp(min=0)], means, layout.owners)
    return as_table(codes, stats, layout.members, layout.offsets)


def built(place, rows, cells):
    """A table by the reference backend, whose cell 1 is empty."""
    with ft.use_backend("reference"):
        means = rows[:cells].clone()
        means[1] = 1e4
        centres = as_centres(means)
        owners = run("assign", rows, centres)[0]
    return *map_tensors((centres, table_of(rows, means, owners)), place.put), owners


def among(slots, count):
    return torch.zeros(len(slots), count + 1, dtype=torch.bool).scatter_(1, slots + 1, True)[:, 1:]


@pytest.mark.parametrize(
    ("width", "rank", "keep"), [(16, 5, 64), (80, 1, 3), (1040, 3, 40), (32, 0, 70)]
)
def test_probe_leaves_out_only_rows_above_its_floor(kernels, width, rank, keep):
    rows = clustered(kernels.size(3000, 300), width)
    queries = clustered(kernels.size(61, 18), width, seed=1)
    centres, table, _ = built(kernels, rows, kernels.size(20, 3))
    plan = Plan(rank, keep, 10, 2, 1.0, 1.0, math.inf, 0.0, 1.0)
    slots, floors, _ = run("probe", kernels.put(queries), centres, table, plan, None)
    squares, slots, floors = all_distances(queries, rows).square(), slots.cpu().long(), floors.cpu()
    found = among(slots, len(rows))
    assert torch.equal(found.sum(1), (slots >= 0).sum(1)), "a row came twice"
    assert (squares.masked_fill(found, math.inf).amin(1) >= floors).all()
    # The floor is of use only if it is near the rank-th, or the keep-th, distance.
    assert (floors / squares.kthvalue(rank or keep).values).median() > 0.8
    if width == 16:  # The bounds widen with the root of the width.
        assert found.sum(1).float().median() < 3 * rank


def test_probe_obeys_limits(kernels):
    rows, queries = clustered(kernels.size(3000, 200), 32), clustered(9, 32, seed=1)
    centres, table, _ = built(kernels, rows, kernels.size(20, 3))
    squares = all_distances(queries, rows).square()
    limits = squares.kthvalue(7).values.float() * 1.0001
    plan = Plan(0, 100, 10, 2, 1.0, 1.0, math.inf, 0.0, 1.0)
    slots = run("probe", kernels.put(queries), centres, table, plan, kernels.put(limits))[0]
    found = among(slots.cpu().long(), len(rows))
    assert found[squares <= limits[:, None]].all()
    assert not found[squares > 1.6 * limits[:, None]].any()


def test_probe_visits_the_nearest_cells_within_its_budget(kernels):
    rows, queries = clustered(kernels.size(3000, 300), 64), clustered(20, 64, seed=1)
    queries[7, 0] = math.nan
    centres, table, owners = built(kernels, rows, 8)
    plan = Plan(4, 20, 1, 1, 0.3, 1.0, 3.0, 0.0, 1.0)
    slots, floors, visited = (
        t.cpu() for t in run("probe", kernels.put(queries), centres, table, plan, None)
    )
    assert (slots[7] == -1).all()
    assert floors[7] == 0
    good = torch.arange(20) != 7
    assert (visited[good] == 3).all()
    # The CPU ranks cells by 8-bit estimates, so it may swap the third for the fourth.
    ranks = all_distances(queries[good], centres.points).argsort(1).argsort(1)[:, owners]
    found = among(slots[good].long(), len(rows))
    assert ranks[found].max() <= 3
    squares = all_distances(queries[good], rows)
    best = squares.masked_fill(~found, math.inf).topk(4, largest=False).values
    assert (best <= squares.masked_fill(ranks > 1, math.inf).topk(4, largest=False).values).all()


@pytest.mark.parametrize(("first", "budget"), [(1, 1.0), (3, 3.0), (2, math.inf)])
def test_probe_finds_a_row_by_either_copy_and_never_twice(kernels, first, budget):
    rows, queries = torch.randn(kernels.size(900, 90), 16), torch.randn(kernels.size(30, 4), 16)
    centres, table, homes = built(kernels, rows, 6)
    seconds = (homes + torch.randint_like(homes, 1, 6)) % 6
    copies = table_of(rows, centres.points.cpu(), seconds)
    spill = map_tensors(Spill(copies, homes[copies.slots.clamp(min=0)]), kernels.put)
    plan = Plan(0, 2 * len(rows), len(rows), first, 1.0, 1.0, budget, 0.0, 1.0)
    slots = run("probe", kernels.put(queries), centres, table, plan, None, spill)[0].cpu().long()
    found = among(slots, len(rows))
    assert torch.equal(found.sum(1), (slots >= 0).sum(1)), "a row came twice"
    probed = all_distances(queries, centres.points).argsort(1).argsort(1) < budget
    assert torch.equal(found, probed[:, homes] | probed[:, seconds])


def test_probe_adds_the_querys_tail_to_its_limit(kernels):
    rows, queries = clustered(kernels.size(3000, 200), 16), clustered(9, 16, seed=1)
    centres, table, _ = built(kernels, rows, 3)
    plans = (Plan(3, len(rows), 10, 2, 1.0, 1.0, math.inf, 0.0, 1.0, tail) for tail in (0.0, 1.5))
    low, high = (
        run("probe", kernels.put(queries), centres, table, plan, None)[1] for plan in plans
    )
    torch.testing.assert_close(
        (high - low).cpu(), 1.5 * queries[:, -1].square(), atol=1e-3, rtol=1e-4
    )


def test_the_tail_buys_no_cells(kernels):
    rows, queries = clustered(kernels.size(3000, 200), 16), clustered(9, 16, seed=1)
    centres, table, _ = built(kernels, rows, 8)
    plans = (Plan(3, 64, 1, 1, 0.3, 1.0, 8.0, 3.0, 1.0, tail) for tail in (0.0, 50.0))
    few, same = (
        run("probe", kernels.put(queries), centres, table, plan, None)[2] for plan in plans
    )
    assert few.max() < 6
    assert torch.equal(few, same)


def test_probe_sums_do_not_overflow_on_parallel_vectors(kernels):
    rows = torch.ones(40, 1024) * torch.linspace(-1, 1, 40)[:, None]
    rows[0] = 0
    centres, table, _ = built(kernels, rows, 2)
    plan = Plan(1, 16, 1, 1, 1.0, 1.0, math.inf, 0.0, 1.0)
    slots = run("probe", kernels.put(rows[[1, 39]] * 1.001), centres, table, plan, None)[0].cpu()
    assert 1 in slots[0]
    assert 39 in slots[1]
