"""shortlist and rerank, in every version, against the true distances to the originals."""

import math

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import Bounded, Estimated, map_tensors, reference
from fjlt_torch._index.ivf.codecs.packed import PackedCodec
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.rows.errors import intervals_of
from fjlt_torch._random import seeded_rotation
from support import all_distances, clustered, view_of

CASES = [("l2", 2), ("cosine", 1), ("ip", 4), ("l2", 8)]


def compact(version, metric, bits):
    """The rows come in two calls, so that some are listed under a later centre than their own."""
    queries, originals = clustered(version.size(40, 4) + 700, 40).tensor_split([-700])
    index = ft.Index(40, metric, bits=bits, seed=0)
    for part in originals.tensor_split([200]):
        index.add(part)
    return queries, originals, view_of(index).store


def marks(found, rows):
    counts, slots = found.counts.cpu(), found.slots.cpu().long()
    marked = torch.zeros(len(counts), rows, dtype=torch.bool)
    marked[torch.repeat_interleave(counts), slots] = True
    assert marked.sum() == len(slots)
    return marked


@pytest.mark.parametrize("sigmas", [0.0, 3.0], ids=["bounds", "estimates"])
@pytest.mark.parametrize(("metric", "bits"), CASES)
def test_shortlist(version, metric, bits, sigmas):
    queries, originals, store = compact(version, metric, bits)
    table = PackedCodec.fit(store, Settings(0)).table
    table = table._replace(lists=table.lists._replace(radii=2 * table.lists.radii))
    budget = Estimated(5, 60, 3.0) if sigmas else Bounded(5, 60)
    arguments = (
        store.transformed(queries),
        store.as_rows(),
        table,
        budget,
        intervals_of(store, sigmas),
    )
    truth, caps = all_distances(queries, originals, metric), torch.full((len(queries),), math.inf)
    nearest = truth.topk(5, largest=False)

    def listed(caps):
        return marks(kernels.shortlist(*map_tensors((*arguments, caps), version.put)), 700)

    found, expected = listed(caps), marks(reference.shortlist(*arguments, caps), 700)
    assert found.gather(1, nearest.indices).all()
    # Each backend rounds in its own way, which is most of the error of 8 bits.
    assert (found ^ expected).sum() <= (0.6 if bits == 8 else 0.3) * expected.sum()

    capped = listed(kernels.keys_of(arguments[0], table, metric, nearest.values[:, 0].float()))
    assert capped.gather(1, nearest.indices[:, :1]).all() and capped.sum() < found.sum()


def test_a_query_with_too_many_candidates_is_whole_or_unfinished(version):
    queries, _, store = compact(version, "l2", 1)
    table = PackedCodec.by_own_centres(store, store.live_slots(), None)
    caps = torch.full((len(queries),), math.inf)
    for most, counts in ((700, {700}), (300, {700, -1})):
        arguments = (
            queries,
            store.as_rows(),
            table,
            Bounded(0, 1, max_rescored=most),
            intervals_of(store),
        )
        found = kernels.shortlist(*map_tensors((*arguments, caps), version.put))
        assert (
            set(found.counts.tolist()) <= counts
            and len(found.slots) == found.counts.clamp(min=0).sum()
        )


@pytest.mark.parametrize(("metric", "bits"), CASES)
def test_rerank(version, metric, bits):
    queries, originals, store = compact(version, metric, bits)
    places, owners = torch.randint(700, (90,)).sort().values, torch.randint(len(queries), (90,))
    originals[places[50]] = originals[places[50] - 1]
    arguments = (
        originals,
        places,
        store.as_rows(),
        places.int(),
        seeded_rotation(0, 40, places.device),
    )
    distances, excesses = kernels.rerank(
        *map_tensors((*arguments, 0.0, queries, owners), version.put)
    )
    expected = all_distances(queries, originals, metric)[owners, places].float()
    torch.testing.assert_close(distances.cpu(), expected, rtol=2e-7, atol=1e-12)
    assert torch.equal(excesses.cpu() > intervals_of(store).spare, places == places[50])


@pytest.mark.parametrize("name", ["places", "slots", "owners"])
@pytest.mark.parametrize("value", [-1, 700])
def test_the_native_rerank_checks_every_number(name, value):
    index, originals = ft.Index(8, bits=2, seed=0), clustered(700, 8)
    index.add(originals)
    numbers = {
        key: torch.tensor([0, value * (key == name)]) for key in ("places", "slots", "owners")
    }
    rows, signs = view_of(index).store.as_rows(), seeded_rotation(0, 8, originals.device)
    with pytest.raises(ValueError, match=name):
        kernels.rerank(
            originals,
            numbers["places"],
            rows,
            numbers["slots"].int(),
            signs,
            0.0,
            originals,
            numbers["owners"],
        )
