"""The CPU's first pass on signs, against the estimate that defines it, and its prepared searches."""

from functools import partial

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import ZERO, Estimated, Probes
from fjlt_torch._index import costs
from fjlt_torch._index.search import prepared
from support import INSTRUCTION_SETS, built_once, clustered, instruction_set, view_of


@pytest.mark.parametrize("has_tail", [False, True])
def test_the_estimate_is_unbiased_and_has_the_stated_error(has_tail):
    rows, centre, query = torch.randn(4096, 256), torch.randn(1, 256), torch.randn(256)
    rows[:, -1] *= 1 + 9 * has_tail
    slots, owners = torch.arange(4096, dtype=torch.int32), torch.zeros(4096, dtype=torch.int32)
    coded = kernels.quantise(rows + centre, slots, centres=centre, owners=owners)
    signs, terms = kernels.sign_codes(coded.codes, coded.stats, centre[None], has_tail)
    directions = -kernels.unpack_signs(signs.mT.flatten(0, 1), torch.float32)
    assert torch.equal(directions > 0, coded.codes.transpose(1, 2).reshape(4096, -1) >= ZERO)
    lasts, factors = terms[:, 1].flatten()[:, None].view(torch.bfloat16).float().T
    head = slice(256 - has_tail)
    products = (
        factors * (directions[:, head] @ (query + centre[0])[head])
        + lasts * (query + centre[0])[-1]
    )
    keys = query.square().sum() + terms[:, 0].flatten() - 2 * products
    errors = (keys - (rows - query).square().sum(1)) / (2 * 0.6 * factors * query.norm())
    assert errors.mean().abs() < 0.06 and 0.92 < errors.std() < 1.08


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize(
    ("metric", "dim", "latent"), [("l2", 144, 144), ("ip", 176, 99), ("cosine", 400, 150)]
)
@pytest.mark.parametrize("count", [1, 13, 100])
def test_a_wider_margin_loses_fewer_rows(request, instructions, metric, dim, latent, count):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    index = built_once(clustered(9000, dim, clusters=5, latent=latent), metric)
    store, tables = view_of(index).store, view_of(index)
    assert tables.main.table.signs is not None
    queries, plain = clustered(100, dim, 1, 5, latent), Estimated(10, 72, 3.0, Probes(20))

    def found(sigmas, threads=1):
        torch.set_num_threads(threads)
        budget = plain._replace(sign_sigmas=sigmas)
        parts = (
            kernels.search(q, store.as_rows(), tables.main.table, budget, 10)
            for q in queries.split(count)
        )
        with instruction_set(instructions):
            return torch.cat([part[0].distances for part in parts])

    whole = found(None)
    losses = [
        float((found(sigmas) > whole[:, -1:]).float().mean()) for sigmas in (-3.0, 0.0, 1.5, 6.0)
    ]
    assert losses[0] > 0.3 and losses[0] > losses[1] > losses[2] and losses[2] < 0.03
    assert torch.equal(found(6.0), whole) and torch.equal(found(0.0, threads=3), found(0.0))


@pytest.mark.parametrize("metric", ["l2", "hamming"])
@pytest.mark.parametrize("first", [50, 3000, 5000])
def test_a_prepared_search_follows_every_change(monkeypatch, metric, first):
    rows = clustered(first + 300, 128, latent=60)
    rows = rows > 0 if metric == "hamming" else rows
    index, repeats = built_once(rows[:first], metric), []
    again = prepared.again
    monkeypatch.setattr(prepared, "again", lambda *a: repeats.append(again(*a)) or repeats[-1])
    monkeypatch.setattr(costs, "of_relisting", lambda *_: torch.inf)
    for id in range(first, first + 300):
        index.add(rows[id])
        if id % 50 == 0:
            index.remove(id - 1)
        if id % 70 == 0:  # This moves the memory under a tensor, as sending it to a worker does.
            view_of(index).store.ids.share_memory_()
        for promise in ({"eps": 0}, {"recall": 0.9}):
            found = index.search(rows[id], 3, **promise)
            assert found.ids[0] == id and (id % 50 or id - 1 not in found.ids)
        expected = index.search(rows[id], 3, eps=0, exclude=[-1])
        torch.testing.assert_close(index.search(rows[id], 3, eps=0), expected)
    assert sum(each is not None for each in repeats) > 0.8 * len(repeats)
    with ft.use_backend("reference"):
        index.search(rows[0], 3, eps=0)
    assert repeats[-1] is None
