"""`recall=` holds for any rows and any queries, with no call to `calibrate`."""

import itertools
import math

import pytest
import torch

import fjlt_torch as ft
from benchmarks.kinds import KINDS
from fjlt_torch._index import costs, maintenance
from support import all_distances, bits, built_once, clustered, patches, view_of

ASKED = [(10, 0.95), (1, 0.99), (10, 0.999), (1, 0.9), (30, 0.99), (100, 0.9)]
pytestmark = pytest.mark.long_emulation


@pytest.fixture
def built(fast_place):
    """Makes a built index on each backend. An emulated build takes minutes, so there the CPU builds."""

    def build(rows, metric="l2", **options):
        if fast_place.backend == "cpu" or fast_place.emulated:
            return built_once(rows, metric, **options).to(fast_place.device)
        index = ft.Index(rows.shape[1], metric, seed=0, device=fast_place.device, **options)
        index.add(fast_place.put(rows))
        return index.build()

    return build


def eligible_ids(index, queries, allow=None, exclude=None):
    """A mask by id for each query, from a mask of allowed ids or a matrix of excluded ones."""
    eligible = torch.zeros(len(queries), int(index.ids[-1]) + 1, dtype=torch.bool)
    eligible[:, index.ids.cpu()] = True
    if exclude is not None:
        eligible.scatter_(1, exclude, False)
    return eligible if allow is None else eligible & allow


def true_distances(index, queries, eligible):
    """By id, with no code of the search. With bits, they are to the decoded rows."""
    rows, queries = index.get(index.ids).cpu(), queries.cpu()
    if index.metric == "hamming":
        rows = bits(rows)[:, : index.dim]
    if index.metric in (
        "l2",
        "hamming",
    ):  # A product in float64 is precise enough, and far quicker.
        centre = rows.double().mean(0)
        to_rows = torch.cdist(queries.double() - centre, rows.double() - centre)
        to_rows = to_rows.square().round() if index.metric == "hamming" else to_rows
    else:
        to_rows = all_distances(queries, rows, index.metric)
    distances = torch.full(eligible.shape, math.inf, dtype=torch.float64)
    distances[:, index.ids.cpu()] = to_rows
    return distances.masked_fill_(~eligible, math.inf)


@pytest.fixture
def assert_keeps_its_promise(fast_place):
    """An emulated search takes seconds, so there each check takes the next of its promises in turn."""
    turns = itertools.count()

    def check(index, queries, kind="", asked=ASKED, **filters):
        if fast_place.emulated:
            asked = [asked[next(turns) % len(asked)]]
        queries = fast_place.put(queries)
        eligible = eligible_ids(index, queries, **filters)
        truth = true_distances(index, queries, eligible)
        best = truth.topk(max(k for k, _ in asked), largest=False).values
        for k, recall in asked:
            ids = index.search(queries, k, recall=recall, **filters).ids.cpu()
            assert eligible.gather(1, ids.clamp(min=0))[ids >= 0].all(), "a filter was ignored"
            assert ((ids.sort(1).values.diff() > 0) | (ids.sort(1).values[:, 1:] < 0)).all()
            found = truth.gather(1, ids.clamp(min=0)).masked_fill_(ids < 0, math.inf)
            kth = best[:, k - 1 : k]
            missed = float((found > kth + 1e-6 * kth.abs()).float().mean())
            assert missed <= 1.25 * (1 - recall), (kind, k, recall, missed)

    return check


def real_data():
    return patches(16, 5)[:13_000].tensor_split([1000])


DATA = {
    "clusters": lambda: clustered(13_000, 48, clusters=200, latent=24).tensor_split([1000]),
    "patches": real_data,
}


CASES = [
    ("clusters", "l2"),
    ("clusters", "ip"),
    ("clusters", "hamming"),
    ("patches", "l2"),
    ("patches", "cosine"),
]


@pytest.mark.parametrize(("data", "metric"), CASES)
def test_every_kind_of_query(built, assert_keeps_its_promise, fast_place, data, metric):
    queries, rows = DATA[data]()

    def put(x):
        return x > rows.mean(0) if metric == "hamming" else x

    index = built(put(rows), metric)
    assert view_of(index).calibration.usual_n_probe(10, 0.9) < index.stats().cells / 4
    # Each emulated case takes another fifth of the kinds.
    first = CASES.index((data, metric))
    for name, make in list(KINDS.items())[fast_place.size(slice(None), slice(first, None, 5))]:
        assert_keeps_its_promise(index, put(make(queries, rows)), name)


@pytest.mark.parametrize("fast_place", ["cpu"], indirect=True)
@pytest.mark.parametrize(("metric", "latent"), [("l2", 128), ("ip", 40), ("cosine", 150)])
def test_a_first_pass_on_signs(built, assert_keeps_its_promise, monkeypatch, metric, latent):
    """A whole batch is made to take the route of a small one."""
    points = clustered(13_000, 256 if metric == "cosine" else 128, clusters=200, latent=latent)
    queries, rows = (points + 3 * torch.randn_like(points) * (metric == "ip")).tensor_split([1000])
    index = built(rows, metric)
    assert "signs" in index.explain(queries[0], 10, recall=0.9).route
    assert "signs" not in index.explain(queries, 10, recall=0.9).route
    monkeypatch.setattr(costs, "_SIGN_SHARING", math.inf)
    for name, make in list(KINDS.items())[::2]:
        assert_keeps_its_promise(index, make(queries, rows), name, ASKED[:4])


@pytest.mark.parametrize(("metric", "width"), [("l2", 8), ("cosine", 4), ("ip", 2), ("l2", 1)])
def test_a_compact_index(built, assert_keeps_its_promise, metric, width):
    queries, rows = DATA["clusters"]()
    assert_keeps_its_promise(built(rows, metric, bits=width), queries)


def test_new_topics_among_many_small_ones(built, assert_keeps_its_promise):
    """Such a query is like a row in every way, except that it has no near neighbour."""
    points = torch.randn(3000, 64)[torch.randint(3000, (13_000,))] + 0.4 * torch.randn(13_000, 64)
    queries, rows = torch.nn.functional.normalize(points).tensor_split([1000])
    assert_keeps_its_promise(built(rows), -queries)


@pytest.mark.parametrize("metric", ["l2", "hamming"])
@pytest.mark.parametrize(
    ("distinct", "copies", "jitter"), [(6000, 2, 0), (1000, 12, 0), (300, 30, 1e-3)]
)
def test_duplicated_rows(built, assert_keeps_its_promise, metric, distinct, copies, jitter):
    rows, queries = torch.randn(distinct, 32).repeat(copies, 1), torch.randn(1000, 32)
    rows += jitter * torch.randn_like(rows)
    rows, queries = (x > 0 if metric == "hamming" else x for x in (rows, queries))
    index = built(rows, metric)
    assert_keeps_its_promise(index, queries)
    assert_keeps_its_promise(index, rows[:1000])


def test_half_of_the_rows_are_one_row(built, assert_keeps_its_promise):
    rows = clustered(12_000, 64)
    rows[::2] = rows[0]
    index = built(rows)
    assert_keeps_its_promise(index, clustered(1000, 64, seed=1))
    assert (
        index.search((rows[0] + 0.01 * torch.randn(9, 64)).numpy(), 3).ids.tolist()
        == [[0, 2, 4]] * 9
    )


def test_inner_products_with_a_shared_offset(built, assert_keeps_its_promise):
    rows = clustered(12_000, 64) * 10 ** torch.rand(12_000, 1)
    assert_keeps_its_promise(built(rows, "ip"), clustered(1000, 64, seed=1) + 20 * torch.randn(64))


def test_topics_that_are_not_in_the_index_and_rows_that_drift(built, assert_keeps_its_promise):
    points = clustered(24_000, 48)
    inside = points[:, 0] > points[:, 0].median()
    index, others = built(points[inside]), points[~inside]
    assert_keeps_its_promise(index, others[:1000])
    for part, unlisted in zip((others[1000:4000] + 1).split([900, 2100]), (900, 0), strict=True):
        index.add(part.numpy())
        assert index.stats().new_rows == unlisted
        assert_keeps_its_promise(index, others[:1000])


@pytest.mark.parametrize("fast_place", ["cpu"], indirect=True)
def test_calibrate_keeps_the_recall_of_its_own_queries_and_of_others(
    built, assert_keeps_its_promise
):
    rows = clustered(12_000, 48, clusters=200, latent=24)
    near, index = rows[:3000] + 0.05 * torch.randn(3000, 48), built(rows)
    index.calibrate(near[:2000])
    assert_keeps_its_promise(index, near[2000:])
    for name in ("as they are", "means of two", "noise"):
        assert_keeps_its_promise(index, KINDS[name](clustered(1000, 48, 1, 200, 24), rows), name)

    odd = 3 * clustered(3000, 48, 2, 200, 24)
    index.calibrate(odd[:2000])
    assert index.explain(odd[2000:], 10, recall=0.95).lists.median() < index.stats().cells / 2
    assert_keeps_its_promise(index, odd[2000:])


def test_one_calibration_serves_every_k_and_recall_and_is_saved(
    built, assert_keeps_its_promise, tmp_path, monkeypatch
):
    queries, rows = clustered(7000, 16).tensor_split([1000])
    index = built(rows)
    index.save(tmp_path / "index")
    monkeypatch.setattr(maintenance, "calibrate", None)
    monkeypatch.setattr(maintenance, "built", None)
    for twin in (index, ft.load(tmp_path / "index", device=index.device)):
        assert_keeps_its_promise(
            twin, queries, asked=[(2, 0.5), (7, 0.97), (47, 0.993), (500, 0.9)]
        )


@pytest.mark.parametrize("share", [0.001, 0.03, 0.3, 0.9, 0.999, "other topics"])
def test_recall_holds_among_the_allowed_rows(built, assert_keeps_its_promise, share):
    queries, rows = clustered(21_000, 32).tensor_split([1000])
    allowed = (
        torch.rand(len(rows)) < share
        if share != "other topics"
        else rows[:, 0] > rows[:, 0].median()
    )
    assert_keeps_its_promise(built(rows), queries, asked=[(10, 0.95), (1, 0.99)], allow=allowed)


@pytest.mark.parametrize("form", ["exclude", "mask", "removed"])
def test_recall_holds_when_the_neighbourhood_is_gone(built, assert_keeps_its_promise, form):
    queries, rows = clustered(21_000, 32).tensor_split([1000])
    index = built(rows)
    order = all_distances(queries, rows).topk(400, largest=False).indices
    filters = {"exclude": order[:, :100]}
    if form == "mask":
        filters = {"allow": torch.ones(1000, len(rows), dtype=torch.bool).scatter_(1, order, False)}
    if form == "removed":
        index.remove(order[:, :2].unique()[:1900])
        filters = {}
    assert_keeps_its_promise(index, queries, asked=[(10, 0.95), (1, 0.99), (10, 0.999)], **filters)
