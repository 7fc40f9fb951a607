"""search, range_search and probe_units, in every version, against brute force."""

import math
import sys

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import Bounded, Estimated, Filter, Probes, Radius, map_tensors, reference
from fjlt_torch._convert.inputs import pack_bits
from fjlt_torch._index import costs
from fjlt_torch._index.ivf import build, pca
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.metrics import L2
from fjlt_torch._index.metrics import METRICS as RECORDS
from fjlt_torch._index.rows.store import Store
from support import all_distances, assert_within, best_of, clustered

METRICS = ["l2", "cosine", "ip", "hamming"]


class Problem:
    """Tables by the reference backend, so that no kernel under test has a part in its own input."""

    def __init__(self, version, vectors, queries, metric="l2", lists=True):
        if metric == "hamming":
            vectors, queries = vectors > 0, queries > 0
        self.truth = all_distances(queries, vectors, metric)
        if metric == "hamming":
            vectors, queries = pack_bits(vectors), pack_bits(queries)
        store = Store.of(vectors, torch.arange(len(vectors)), len(vectors), RECORDS[metric])
        codec, slots = codec_for(store), range(store.used)
        with ft.use_backend("reference"):
            table = codec.fit(store, Settings(seed=0)).table
            table = table if lists else codec.at_full_width(store, slots, 0).encode(store, slots)
        self.rows, self.table = map_tensors((store.as_rows(), table), version.put)
        self.queries = version.put(queries)

    def search(self, budget, k, **options):
        return kernels.search(self.queries, self.rows, self.table, budget, k, **options)[0]

    def assert_exact(self, found):
        expected = best_of(
            self.truth.float(), torch.arange(self.truth.shape[1]), found.ids.shape[1], math.inf
        )
        assert torch.equal(found.ids.cpu(), expected[1])
        torch.testing.assert_close(found.distances.cpu(), expected[0], rtol=2e-7, atol=1e-12)

    def lists_of_rows(self):
        """Each row's home, and the list of its copy or again its home."""
        lists, slots = self.table.lists, self.table.slots.cpu()
        owners = torch.repeat_interleave(
            lists.offsets.cpu().diff() * (len(slots) // len(self.table.codes))
        ).long()
        count, own = len(lists.sizes), len(slots) - len(lists.homes)
        found = torch.zeros(2, self.truth.shape[1] + 1, dtype=torch.int64)
        found[:, slots[:own]] = owners[:own]
        found[1, slots[own:]] = owners[own:] - count
        return found[:, :-1]


def problem(version, width, metric="l2", lists=True, asked=(61, 5)):
    return Problem(
        version,
        clustered(version.size(3000, 400), width),
        clustered(version.size(*asked), width, seed=1),
        metric,
        lists,
    )


@pytest.mark.parametrize("lists", [True, False], ids=["lists", "flat"])
@pytest.mark.parametrize(
    ("metric", "width", "k"),
    [("l2", 16, 5), ("l2", 1040, 3), ("cosine", 80, 1), ("ip", 48, 40), ("hamming", 300, 7)],
)
def test_true_bounds_give_the_exact_answer(version, metric, width, k, lists):
    case = problem(version, width, metric, lists, (61, 18 if width == 16 else 3))
    case.assert_exact(case.search(Bounded(rank=k, first_rows=4 * k), k))


@pytest.mark.parametrize("metric", METRICS)
def test_known_neighbours_set_the_limit_and_come_once(version, metric):
    case = problem(version, 32, metric)
    known = reference.rescore(case.queries, case.rows, None, 6, pending=range(0, 300))
    case.assert_exact(case.search(Bounded(rank=0, first_rows=1), 6, known=known))


@pytest.mark.parametrize("lists", [True, False], ids=["lists", "flat"])
def test_filters_and_removals(version, lists):
    case = problem(version, 32, lists=lists)
    asked, count = case.truth.shape
    mask, expiry = torch.rand(asked, count) < 0.3, torch.randint(5, (count,), dtype=torch.int32)
    excluded = case.truth.topk(30, largest=False).indices.sort(1).values
    case.truth.masked_fill_(~mask | (expiry <= 1), math.inf).scatter_(1, excluded, math.inf)
    case.rows = case.rows._replace(expiry=version.put(expiry), version=1)
    filter = Filter(mask=version.put(mask), excluded=version.put(excluded))
    case.assert_exact(case.search(Bounded(rank=5, first_rows=40), 5, filter=filter))


@pytest.mark.parametrize("lists", [True, False], ids=["lists", "flat"])
@pytest.mark.parametrize(
    "budget", [Bounded(2, 8), Estimated(2, 8, 7.2, Probes(9000))], ids=["proved", "estimated"]
)
@pytest.mark.parametrize("copies", [1, 150])
def test_a_full_list_of_survivors_is_never_cut(version, monkeypatch, copies, budget, lists):
    """Near-copies pass every limit together, and the Triton backend gets room for only 3."""
    if version.backend == "triton":
        monkeypatch.setitem(
            vars(sys.modules["fjlt_kernels.triton.search"]), "room_for", lambda k: 3
        )
    vectors = clustered(450 // copies, 16).repeat(copies, 1)
    vectors[::2] += 1e-4 * torch.randn(225, 16)
    case = Problem(version, vectors, clustered(3, 16, seed=1), lists=lists)
    for _ in range(2):  # The emulator's programs run in another order each time.
        case.assert_exact(case.search(budget, 2))


@pytest.mark.parametrize("n_probe", [1, 2, 9])
def test_a_row_is_found_by_either_copy_and_never_twice(version, monkeypatch, n_probe):
    monkeypatch.setattr(build, "share_to_copy", lambda *_: 0.6)
    case = Problem(
        version, torch.randn(version.size(900, 600), 16), torch.randn(version.size(30, 3), 16)
    )
    assert len(case.table.lists.homes)
    found = case.search(Estimated(rank=50, first_rows=1, sigmas=7.2, probes=Probes(n_probe)), 50)
    turned = reference.precondition(case.queries, case.table.for_queries)
    near = all_distances(turned, case.table.lists.centres.points).sort(1)
    probed = near.indices.argsort(1) < n_probe
    case.truth.masked_fill_(~probed[:, case.lists_of_rows()].any(1), math.inf)
    # Lists are ranked by estimates, which may swap two that are almost as near.
    clear = (
        torch.nn.functional.pad(near.values.diff() / near.values[:, 1:], (0, 9), value=1)[
            :, n_probe - 1
        ]
        > 0.02
    )
    assert clear.any()
    case.truth, found = case.truth[clear], kernels.Neighbours(*(part[clear] for part in found))
    case.assert_exact(found)


@pytest.mark.parametrize("metric", METRICS)
def test_units_agree(version, metric):
    case = problem(version, 64, metric, asked=(200, 24))
    budget = Estimated(rank=3, first_rows=150, sigmas=0.16)
    arguments = case.queries, case.rows, case.table, budget
    gaps = (kernels.probe_units(*arguments) / reference.probe_units(*arguments)).log().abs()
    # The reference does not round the queries.
    assert gaps.median() < 0.03
    assert gaps.max() < (0.05 if metric == "hamming" else 0.25)


def test_the_rule_sets_each_querys_lists(version):
    case = Problem(
        version, torch.randn(version.size(3000, 1200), 16), torch.randn(version.size(60, 8), 16)
    )
    budget = Estimated(rank=40, first_rows=1, sigmas=1.6)
    units = kernels.probe_units(case.queries, case.rows, case.table, budget).cpu()
    turned = reference.precondition(case.queries, case.table.for_queries)
    keys = all_distances(turned, case.table.lists.centres.points).square()
    places = keys.argsort(1).argsort(1) + 1
    needed = (keys - keys.amin(1, keepdim=True)) * places ** (1 / 6) / units[:, None]
    reach = float(needed[places == 4].median())
    found = case.search(budget._replace(probes=Probes(reach=reach, most_crowding=1.0)), 40)
    assert len((needed <= reach).sum(1).unique()) > 2
    is_probed = (needed <= reach)[:, case.lists_of_rows()[0]]
    expected = case.truth.masked_fill(~is_probed, math.inf).topk(40, largest=False).indices
    assert (found.ids.cpu() == expected).all(1).float().mean() >= 0.75


def test_a_crowd_reaches_further_by_at_most_its_factor(version):
    """Uncapped, this crowd would reach 1.35 times as far."""
    case = Problem(version, torch.randn(1200, 16), torch.randn(1, 16).repeat(40, 1))

    def search(reach, most):
        probes = Probes(reach=reach, most_crowding=most)
        return case.search(Estimated(60, 1, 1.6, probes), 60).ids

    queries, case.queries = case.queries, case.queries[:1]
    reach = next(
        reach
        for reach in (0.05 * 1.2**power for power in range(20))
        if len({tuple(search(reach * more, 2.0)[0].tolist()) for more in (1, 1.15, 1.35)}) == 3
    )
    alone = [search(reach * more, 2.0) for more in (1, 1.15)]
    case.queries = queries
    crowd = [search(reach, most) for most in (1.0, 1.15)]
    assert (crowd[0] == alone[0]).all() and (crowd[1] == alone[1]).all()


@pytest.mark.parametrize("sign_sigmas", [None, 9.0], ids=["by list", "by query"])
def test_the_rounded_basis_serves_only_the_queries_that_it_suits(version, monkeypatch, sign_sigmas):
    """Ordinary queries may take it. Those far out, those with no tail, and searches with no rule must not."""
    monkeypatch.setattr(costs, "FEWEST_PCA_ROWS", 80)
    monkeypatch.setattr(costs, "SIGN_WIDTHS", range(16, 17))
    monkeypatch.setattr(pca, "_cheapest", lambda trials, *_: next(trials))
    asked = version.size(40, 2)
    points = torch.randn(version.size(3000, 400), 70) * torch.arange(2, 72) ** -0.8
    queries, vectors = points.tensor_split([asked])
    map = Problem(version, vectors, queries).table.for_rows
    axes, origin = map.basis[0, :70].cpu(), map.origin[:70].cpu() / map.scale
    flattened = origin + (queries - origin) @ axes @ axes.T
    case = Problem(version, vectors, torch.cat([queries, 30 * queries, flattened]))
    budget = Estimated(3, 44, 5.0, Probes(reach=1e9), tail_noise=20.0, sign_sigmas=sign_sigmas)
    case.assert_exact(case.search(budget, 3))

    map = case.table.for_estimates
    negated = map.rounded._replace(codes=2 * kernels.ZERO - map.rounded.codes)

    def misled(probes):
        ids = []
        for rounded in (negated, None):
            case.table = case.table._replace(for_estimates=map._replace(rounded=rounded))
            ids.append(case.search(budget._replace(probes=probes, tail_noise=0.01), 3).ids)
        return (ids[0] != ids[1]).any(1)

    with_rule = misled(budget.probes)
    assert not with_rule[asked:].any()
    assert (with_rule.sum() > asked / 2) == (version.backend == "cpu")
    assert not misled(Probes(9000)).any()


def test_the_tail_widens_the_limit(version, monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_PCA_ROWS", 80)
    monkeypatch.setattr(pca, "_cheapest", lambda trials, *_: next(trials))
    case = Problem(version, torch.randn(400, 40), torch.randn(version.size(40, 4), 40))
    budget = Estimated(rank=3, first_rows=44, sigmas=2.4, probes=Probes(9000))
    case.assert_exact(case.search(budget._replace(tail_noise=3.0), 3))
    assert (
        case.search(budget, 3).distances.cpu() > case.truth.kthvalue(3).values[:, None] * 1.001
    ).any()


def test_the_tail_guard_makes_the_limit_a_true_bound(version, monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_PCA_ROWS", 80)
    monkeypatch.setattr(pca, "_cheapest", lambda trials, *_: next(trials))
    case = Problem(version, torch.randn(400, 40), torch.randn(40, 40))
    budget = Estimated(rank=3, first_rows=44, sigmas=2.4, probes=Probes(9000))
    case.assert_exact(case.search(budget._replace(tail_guard=1e6), 3))
    # A guard that lies below every key changes nothing.
    torch.testing.assert_close(
        case.search(budget._replace(tail_guard=1e-3), 3), case.search(budget, 3)
    )


@pytest.mark.parametrize("metric", ["l2", "hamming"])
def test_each_group_of_queries_has_its_own_rows(version, metric):
    case = Problem(
        version, clustered(3 * 128, 24), clustered(3 * 2, 24, seed=1), metric, lists=False
    )
    case.table = case.table._replace(groups=3)
    case.truth.masked_fill_(torch.arange(6)[:, None] // 2 != torch.arange(384) // 128, math.inf)
    case.assert_exact(case.search(Bounded(rank=4, first_rows=16), 4))


@pytest.mark.parametrize("lists", [True, False], ids=["lists", "flat"])
@pytest.mark.parametrize("metric", METRICS)
def test_range_search(version, metric, lists):
    case = problem(version, 24, metric, lists, asked=(30, 3))
    ordered = case.truth.float().sort(stable=True)
    radius = float(ordered.values[0, ordered.values.shape[1] // 4])
    offsets, distances, ids = (
        part.cpu()
        for part in kernels.range_search(case.queries, case.rows, case.table, Radius(radius))
    )
    inside = ordered.values <= radius
    assert torch.equal(offsets.diff(), inside.sum(1))
    assert torch.equal(ids, ordered.indices[inside])
    torch.testing.assert_close(distances, ordered.values[inside])


def test_a_query_that_is_not_finite_finds_nothing(version):
    case = problem(version, 32)
    case.queries[1, 3], case.queries[2, 3] = math.nan, math.inf
    for budget in (Bounded(3, 40), Estimated(3, 40, 3.4, Probes(reach=1.0))):
        assert (case.search(budget, 3).ids[:4] < 0).all(1).tolist() == [False, True, True, False]


def test_sums_do_not_overflow_on_parallel_vectors(version):
    vectors = torch.ones(40, 1024) * torch.linspace(-1, 1, 40)[:, None]
    case = Problem(version, vectors, vectors[[1, 39]] * 1.001)
    assert_within(case.search(Bounded(rank=1, first_rows=1), 1), case.truth)


@pytest.mark.parametrize("metric", METRICS)
def test_blocks_are_skipped_only_beyond_the_limit(version, metric):
    """In few dimensions most blocks are skipped. No answer depends on their order within a list."""
    points = torch.randn(version.size(6200, 420), 3) @ torch.randn(3, 48)
    queries, vectors = points.tensor_split([version.size(200, 20)])
    case = Problem(version, vectors, queries, metric)
    table, offsets = case.table, case.table.lists.offsets.long()
    owners = torch.repeat_interleave(offsets.diff())
    turned = offsets[owners] + offsets[owners + 1] - 1 - torch.arange(len(owners)).to(owners)
    names = ["codes", "slots"] + ["stats", "centre_dots"] * (metric != "hamming")
    parts = {name: getattr(table, name) for name in names}
    inwards = {n: part.view(len(owners), -1)[turned].view_as(part) for n, part in parts.items()}
    for case.table in (table, table._replace(**inwards)):
        case.assert_exact(case.search(Bounded(rank=3, first_rows=12), 3))


def test_lists_go_from_the_centre_outwards():
    store = Store.of(clustered(3000, 16), torch.arange(3000), 3000, L2)
    table = codec_for(store).fit(store, Settings(seed=0)).table
    ends = table.lists.offsets[1 : len(table.lists.sizes) + 1].tolist()
    for norms in table.stats[:, 0].tensor_split(ends)[:-1]:
        assert (norms.flatten()[1:] >= norms.flatten()[:-1] * (1 - 1e-5)).all()


def test_an_estimated_search_on_principal_axes_serves_queries_far_out(version, monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_PCA_ROWS", 80)
    monkeypatch.setattr(pca, "_cheapest", lambda trials, *_: next(trials))
    points = torch.randn(version.size(3000, 400), 70) * torch.arange(2, 72) ** -0.8
    queries, vectors = points.tensor_split([version.size(40, 2)])
    case = Problem(version, vectors, torch.cat([queries, 30 * queries]))
    case.assert_exact(case.search(Estimated(3, 44, 5.0, tail_noise=5.0), 3))


@pytest.mark.parametrize("metric", ["l2", "hamming"])
@pytest.mark.parametrize("groups", [1, 2])
def test_many_queries_of_a_small_flat_table_keep_their_own_filters(version, metric, groups):
    """The CPU takes these in parts, each through all the stages."""
    asked = version.size(700, 4)
    case = Problem(version, clustered(256, 24), clustered(asked, 24, seed=1), metric, lists=False)
    case.table = case.table._replace(groups=groups)
    foreign = torch.arange(asked)[:, None] * groups // asked != torch.arange(256) * groups // 256
    mask = torch.rand(asked, 256) < 0.8
    case.truth.masked_fill_(foreign | ~mask, math.inf)
    excluded = case.truth.topk(12, largest=False).indices.sort(1).values
    case.truth.scatter_(1, excluded, math.inf)
    filter = Filter(mask=version.put(mask), excluded=version.put(excluded))
    nearest = version.put(case.truth.argmin(1, keepdim=True).int())
    known = reference.rescore(case.queries, case.rows, nearest, 4)
    for options in ({}, {"known": known}):
        case.assert_exact(case.search(Bounded(rank=4, first_rows=16), 4, filter=filter, **options))
