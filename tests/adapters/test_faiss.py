"""`fjlt_torch.faiss` beside faiss itself, and inside the libraries that call faiss."""

import pickle
import sys

import faiss
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fjlt_torch.faiss as ours
from support import clustered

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
    np.testing.assert_array_equal(found[0], expected[0], strict=True)
    owners = np.repeat(np.arange(len(queries)), np.diff(found[0]).astype(int))
    assert sorted(zip(owners, *found[1:], strict=True)) == sorted(
        zip(owners, *expected[1:], strict=True)
    )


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
