"""`Index.merge`."""

import pytest
import torch

import fjlt_torch as ft
from support import all_distances, assert_within, built_once, clustered


@pytest.mark.parametrize(
    ("metric", "own", "theirs"),
    [
        ("l2", {}, {}),
        ("hamming", {}, {}),
        ("cosine", {"bits": 2}, {"bits": 2}),
        ("ip", {}, {"bits": 4}),
        ("l2", {}, {"dtype": torch.float16}),
    ],
)
def test_the_rows_keep_their_ids_and_values(place, metric, own, theirs):
    rows = clustered(count := place.size(7000, 300), 24)
    rows = rows > 0 if metric == "hamming" else rows
    first = count * 2 // 3
    index = built_once(rows[:first], metric, **own).to(place.device)
    other = ft.Index(24, metric, seed=0, **theirs)
    other.add(rows[first:], range(10**6, 10**6 + count - first))
    other.remove(10**6)
    expected = torch.cat([index.get(index.ids).cpu(), other.get(other.ids)])
    assert torch.equal(index.merge(other).cpu(), other.ids)
    torch.testing.assert_close(index.get(index.ids).cpu(), expected)
    other.remove(other.ids)
    distances, ids = index.search(place.put(rows[-9:]), 5, eps=0)
    if metric == "hamming":
        expected = torch.cat([rows[:first], rows[first + 1 :]])
    truth = all_distances(rows[-9:], expected, metric)
    if own:
        torch.testing.assert_close(distances.cpu(), truth.topk(5, largest=False).values.float())
    else:
        assert_within((distances, torch.searchsorted(index.ids, ids)), truth)


def test_rows_are_coded_again_under_another_seed():
    index, other = ft.Index(16, bits=8, seed=1), built_once(rows := clustered(500, 16), bits=8)
    index.merge(other)
    assert 0 < (index.get(index.ids) - other.get(other.ids)).norm() < 0.02 * rows.norm()


def test_a_merge_that_cannot_be_done_changes_nothing():
    index = built_once(torch.eye(4))
    for other, error, words in [
        (index, ValueError, "id 0 is already"),
        (ft.Index(5), ValueError, "dim=5"),
        (ft.Index(4, "ip"), ValueError, "metric='ip'"),
        (torch.eye(4), TypeError, "must be an Index"),
    ]:
        with pytest.raises(error, match=words):
            index.merge(other)
    assert not len(index.merge(ft.Index(4))) and len(index) == 4


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_the_errors_of_rows_that_are_coded_twice_add_up(metric, tmp_path):
    queries, rows = clustered(620, 16).tensor_split([20])
    index, other = ft.Index(16, metric, bits=2), ft.Index(16, metric, bits=2)
    index.add(rows[:300])
    other.add(rows[300:], range(300, 600))
    index.merge(other)
    index.save(tmp_path / "index")
    index = ft.load(tmp_path / "index")
    stored = torch.nn.functional.normalize(rows) if metric == "cosine" else rows
    decoded = index.get(index.ids)
    decoded = torch.nn.functional.normalize(decoded) if metric == "cosine" else decoded
    assert (decoded - stored).norm(dim=1).max() <= index.stats().largest_error
    assert_within(
        index.search(queries, 5, eps=0, originals=rows), all_distances(queries, rows, metric)
    )
