"""`fjlt_torch.faiss` beside faiss itself, and inside the libraries that call faiss."""

import importlib.util
import pickle
import sys
import tracemalloc

import faiss
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fjlt_torch.faiss as ours
from support import clustered, python

# Small whole numbers make every distance exact, and give many ties and many rows right at a radius.
ROWS = arrays(np.float32, st.tuples(st.integers(0, 12), st.just(3)), elements=st.integers(-3, 3))
STEPS = st.one_of(
    st.tuples(st.just("add"), ROWS),
    st.tuples(st.just("remove"), st.lists(st.integers(-1, 30), max_size=6)),
    st.tuples(st.just("search"), ROWS, st.integers(1, 15), st.integers(-4, 14)),
    st.tuples(st.just("reset")),
)


def assert_same_search(mine, theirs, queries, k, radius):
    (scores, labels), (their_scores, their_labels) = (
        each.search(queries, k) for each in (mine, theirs)
    )
    np.testing.assert_allclose(scores, their_scores, rtol=1e-6, strict=True)
    assert labels.dtype == their_labels.dtype
    for own, other, ranked in zip(labels, their_labels, their_scores, strict=True):
        for score in set(ranked) - {
            ranked[-1]
        }:  # Either may choose among the ties for the last place.
            assert sorted(own[ranked == score]) == sorted(other[ranked == score])
        assert (own == -1).sum() == (other == -1).sum()
    found, expected = (each.range_search(queries, radius) for each in (mine, theirs))
    for part, their_part in zip(found, expected, strict=True):
        np.testing.assert_array_equal(
            part, their_part, strict=len(part) > 0
        )  # Or faiss swaps the dtypes.


@pytest.mark.parametrize("kind", ["IndexFlatL2", "IndexFlatIP"])
@pytest.mark.parametrize("wrapper", [None, "IndexIDMap", "IndexIDMap2"])
@settings(max_examples=40, deadline=None, derandomize=True)
@given(steps=st.lists(STEPS, min_size=3, max_size=10))
def test_it_behaves_as_faiss_does(kind, wrapper, steps):
    pair = [getattr(module, kind)(3) for module in (ours, faiss)]
    if wrapper:
        pair = [
            getattr(module, wrapper)(own) for module, own in zip((ours, faiss), pair, strict=True)
        ]
    for name, *arguments in steps:
        if name == "add" and wrapper:
            for each in pair:
                each.add_with_ids(arguments[0], np.arange(len(arguments[0])) * 3 % 31)
        elif name == "remove":
            assert len({each.remove_ids(np.array(arguments[0], np.int64)) for each in pair}) == 1
        elif name == "search":
            assert_same_search(*pair, *arguments)
        else:
            for each in pair:
                getattr(each, name)(*arguments)
        for attribute in ("ntotal", "d", "metric_type", "is_trained"):
            assert getattr(pair[0], attribute) == getattr(pair[1], attribute)
        if wrapper is None:
            np.testing.assert_array_equal(*(each.reconstruct_n() for each in pair))
        elif wrapper == "IndexIDMap2" and pair[0].ntotal:
            np.testing.assert_array_equal(
                *(each.reconstruct(int(pair[0].id_map[0])) for each in pair)
            )
        pair[0] = pickle.loads(pickle.dumps(pair[0]))


@pytest.mark.parametrize("metric", [ours.METRIC_L2, ours.METRIC_INNER_PRODUCT])
def test_knn_normalising_and_a_recall(place, metric):
    rows, queries = clustered(place.size(6000, 300), 16).numpy(), clustered(40, 16, seed=1).numpy()
    rows[7] = 0
    theirs = rows.copy()
    ours.normalize_L2(rows)
    faiss.normalize_L2(theirs)
    np.testing.assert_allclose(rows, theirs, atol=1e-6)
    scores, labels = faiss.knn(queries, rows, 10, metric)
    np.testing.assert_allclose(
        ours.knn(queries, rows, 10, metric, device=place.device)[0], scores, rtol=1e-4
    )
    found = ours.knn(queries, rows, 10, metric, recall=0.95, device=place.device)[1]
    assert (found[:, :, None] == labels[:, None]).any(2).mean() >= 0.95


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("IndexIVFFlat", "recall="),
        ("IndexIVFPQ", "bits="),
        ("Kmeans", "kmeans"),
        ("index_cpu_to_gpu", "device="),
        ("write_index", "pickle"),
    ],
)
def test_any_other_name_says_what_to_use(name, advice):
    with pytest.raises(AttributeError, match=f"has no {name}; .*{advice}"):
        getattr(ours, name)


def test_as_a_custom_index_of_hugging_face_datasets():
    rows = clustered(2500, 16).numpy()
    data = pytest.importorskip("datasets").Dataset.from_dict(
        {"number": range(2500), "vector": rows}
    )
    data.add_faiss_index(
        "vector", custom_index=ours.IndexFlatL2(16), faiss_verbose=False, train_size=100
    )
    scores, examples = data.get_nearest_examples_batch("vector", rows[:3] + 0.5, k=4)
    expected = faiss.knn(rows[:3] + 0.5, rows, 4)
    assert [each["number"] for each in examples] == expected[1].tolist()
    np.testing.assert_allclose(scores, expected[0], rtol=1e-4)


def test_behind_mine_hard_negatives(monkeypatch):
    import sentence_transformers
    import tokenizers
    from sentence_transformers.util import mine_hard_negatives

    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({f"w{n}": n for n in range(300)}, "w0")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    embedding = sentence_transformers.sentence_transformer.modules.StaticEmbedding(
        words, torch.randn(300, 24)
    )
    model = sentence_transformers.SentenceTransformer(modules=[embedding], device="cpu")
    texts = [[f"w{n}" for n in row] for row in torch.randint(300, (200, 8)).tolist()]
    pairs = pytest.importorskip("datasets").Dataset.from_dict(
        {
            "query": [" ".join(each[:5]) for each in texts],
            "answer": [" ".join(each) for each in texts],
        }
    )
    expected = mine_hard_negatives(pairs, model, num_negatives=3, use_faiss=True, verbose=False)
    searches, search = [], ours.IndexFlat.search
    monkeypatch.setattr(
        ours.IndexFlat, "search", lambda *given, k: searches.append(k) or search(*given, k)
    )
    monkeypatch.setitem(sys.modules, "faiss", ours)
    found = mine_hard_negatives(pairs, model, num_negatives=3, use_faiss=True, verbose=False)
    assert searches and len(found) == 600 and found.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    "labels", [{1, 2}, range(1, 3), np.array([2**64 - 5, 2], np.uint64), torch.tensor([1, 2])]
)
def test_labels_in_any_form_are_removed(labels):
    index = ours.IndexIDMap2(ours.IndexFlatL2(4))
    index.add_with_ids(np.eye(4, dtype="f"), np.array([1, 2, 3, -5]))
    assert index.remove_ids(labels) == 2 and index.ntotal == 2
    np.testing.assert_array_equal(index.reconstruct_batch([3]), np.eye(4)[2:3])
    with pytest.raises(TypeError, match="mask"):
        index.remove_ids(np.array([True, False]))


def test_outputs_and_the_names_that_other_libraries_look_for():
    index, rows = ours.IndexFlatL2(4), np.eye(4, dtype="f")
    index.add(rows)
    scores, labels = np.empty((4, 1), "f"), np.empty((4, 1), np.int64)
    assert index.search(rows, 1, params=None, D=scores, I=labels)[1] is labels
    assert labels.tolist() == [[0], [1], [2], [3]] and not scores.any()
    assert isinstance(index, ours.Index) and ours.get_num_gpus() == 0
    with pytest.raises(TypeError, match="params must be None"):
        index.search(rows, 1, params=faiss.SearchParameters())


def test_one_add_takes_memory_for_its_own_row_alone():
    index, rows = ours.IndexIDMap2(ours.IndexFlatL2(1)), np.ones((200_000, 1), "f")
    index.add_with_ids(rows, np.arange(len(rows)))
    index.remove_ids([0])
    for label in range(3):
        tracemalloc.start()
        index.add_with_ids(rows[:1], [-label])
        index.reconstruct(-label)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 100_000


def test_pytorch_metric_learning():
    program = """
import sys, torch, fjlt_torch.faiss
sys.modules["faiss"] = fjlt_torch.faiss
from pytorch_metric_learning.utils.inference import FaissKNN
rows = torch.randn(50, 8)
distances, ids = FaissKNN()(rows, 3, rows, True)
assert torch.equal(ids, torch.cdist(rows, rows).fill_diagonal_(torch.inf).topk(3, largest=False).indices)
"""
    if importlib.util.find_spec("pytorch_metric_learning") is None:
        pytest.skip("needs pytorch-metric-learning")
    python("-c", program)
