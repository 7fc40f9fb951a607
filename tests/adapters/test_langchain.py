"""LangChain's own tests of a vector store, and what those leave out."""

import datetime
import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import fjlt_torch as ft
from fjlt_torch.langchain import VectorStore

MODEL = DeterministicFakeEmbedding(size=12)
METADATA = {
    "a": {"page": 1, "source": "wiki", "when": datetime.date(2020, 1, 1), "tags": ["x", {"y": 1}]},
    "b": {
        "page": 2.5,
        "source": "news",
        "when": datetime.datetime(2024, 5, 6, 7),
        "groups": ["staff", "all"],
    },
    "c": {"page": "iv", "groups": "staff", "tenant": 2**60, "open": True},
    "d": {"page": 3, "groups": [7], "tenant": 2**60 + 1, "source": "wiki", "long": "é" * 40_000},
}


class TestAsLangChainDoes(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return VectorStore(self.get_embeddings())


def filled(**options):
    return VectorStore.from_texts(
        list("ABCD"), MODEL, list(METADATA.values()), ids=list(METADATA), **options
    )


def ids(documents):
    return "".join(sorted(each.id for each in documents))


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        (None, "abcd"),
        ({"source": "wiki"}, "ad"),
        ({"source": "wiki", "page": slice(2, None)}, "d"),
        ({"page": [1.0, 2.5, "iv"]}, "abc"),
        ({"page": slice(0.5, 3)}, "ab"),
        ({"tenant": 2**60}, "c"),
        ({"open": True}, "c"),
        ({"open": 1}, ""),
        ({"when": slice(datetime.date(2021, 1, 1), None)}, "b"),
        ({"nobody's": 1}, ""),
        ({"nobody's": {"$ne": 1}}, "abcd"),
        ({"page": {"$gt": 1}}, "bd"),
        ({"page": {"$gte": 1, "$lt": 2.6}}, "ab"),
        ({"page": {"$nin": [1, "iv"]}}, "bd"),
        ({"source": {"$ne": "wiki"}}, "bc"),
        ({"source": {"$in": ["news", None]}}, "bc"),
        ({"tenant": {"$exists": False}}, "ab"),
        ({"$or": [{"page": 1}, {"$and": [{"source": "wiki"}, {"page": {"$eq": 3.0}}]}]}, "ad"),
        ({"groups": "staff"}, "bc"),
        ({"groups": [7, "all"]}, "bd"),
        ({"groups": {"$ne": "staff"}}, "ad"),
    ],
    ids=str,
)
def test_filters(filter, expected):
    store = filled()
    assert ids(store.similarity_search("A", 9, filter=filter)) == expected
    retriever = store.as_retriever(search_type="mmr", search_kwargs={"k": 9, "filter": filter})
    assert ids(retriever.invoke("A")) == expected


@pytest.mark.parametrize("filter", [{"page": {"$like": 1}}, {"$not": {"page": 1}}])
def test_an_unknown_operator_is_refused(filter):
    with pytest.raises(ValueError, match="is not an operator"):
        filled().similarity_search("A", filter=filter)


def test_a_replaced_document_loses_its_old_metadata():
    store = filled()
    store.add_documents([Document("again", id="a", metadata={"page": 7})])
    assert ids(store.similarity_search("A", filter={"source": "wiki"})) == "d"
    assert store.delete() and store.similarity_search("A") == []


def test_scores_and_mmr_agree_with_langchains_own_store():
    texts = [f"text {n}" for n in range(80)]
    ours, theirs = (
        kind.from_texts(texts, MODEL, ids=texts) for kind in (VectorStore, InMemoryVectorStore)
    )
    found, expected = (
        ours.similarity_search_with_relevance_scores("q"),
        theirs.similarity_search_with_score("q"),
    )
    assert [each for each, _ in found] == [each for each, _ in expected]
    assert [score for _, score in found] == pytest.approx(
        [score for _, score in expected], abs=1e-5
    )
    varied = ours.max_marginal_relevance_search("q", 5, lambda_mult=0.2)
    assert (
        varied
        == theirs.max_marginal_relevance_search("q", 5, lambda_mult=0.2)
        != ours.similarity_search("q", 5)
    )


def test_saving(tmp_path):
    path, store = tmp_path / "store", filled(metric="l2", recall=1)
    store.delete(["b", "unknown"])
    store.save(path)
    twin = VectorStore.load(path, MODEL)
    assert twin.similarity_search_with_score("A") == store.similarity_search_with_score("A")
    assert [each.metadata for each in twin.get_by_ids(list("acd"))] == [
        METADATA[key] for key in "acd"
    ]
    assert twin.recall == 1 and len(ft.load(path)) == 3
    twin.add_texts(["E"], [{"odd": object()}])
    with pytest.raises(TypeError, match="object cannot be saved"):
        twin.save(path)
    assert (
        ids(VectorStore.load(path, MODEL).similarity_search("A", filter={"source": "wiki"})) == "ad"
    )
    VectorStore(MODEL).save(path)
    assert len(VectorStore.load(path, MODEL).add_texts(["first"])) == 1


def stored(store):
    return ids(store.similarity_search("A", 99))


def test_delete_removes_only_what_it_is_told_to():
    store = filled()
    for arguments in ({"where": {"page": 1}}, {"filter": {}}, {"filter": {"$or": [{}]}}):
        with pytest.raises((TypeError, ValueError)):
            store.delete(**arguments)
    assert store.delete([]) and store.delete("ab") and store.delete(filter={"nobody's": 1})
    assert stored(store) == "abcd"
    assert store.delete(["a", "b"], filter={"source": "wiki"}) and stored(store) == "bcd"
    assert store.delete(filter={"page": [3, "iv"]}) and stored(store) == "b"


@pytest.mark.parametrize(
    "filter",
    [
        {"$or": {"page": 1}},
        {"page": {"$in": 1}},
        {"long": {"$exists": True}},
        {"source": uuid.UUID(int=1)},
        {"source": None},
        {"source": [["wiki"]]},
        {"tags": "x"},
        {"when": slice(datetime.datetime(2021, 1, 1, tzinfo=datetime.timezone.utc), None)},
        {"long": slice("a", None)},
    ],
    ids=str,
)
def test_a_filter_that_cannot_be_tested_is_refused(filter, tmp_path):
    filled().save(tmp_path / "store")
    for store in (filled(), VectorStore.load(tmp_path / "store", MODEL)):
        with pytest.raises(TypeError):
            store.similarity_search("A", filter=filter)


def test_a_key_can_be_tested_once_its_lists_are_gone():
    store = filled()
    store.add_texts(["again"], [{"tags": "x"}], ids="a")
    assert ids(store.similarity_search("A", filter={"tags": "x"})) == "a"


def test_integer_ids_and_odd_metadata_are_saved(tmp_path):
    odd = {"when": pd.NaT, "by": {1: "one"}, "text": {"__date__": "soon"}} | dict.fromkeys(
        map(str, range(300)), 1
    )
    VectorStore.from_texts(["A", "B"], MODEL, [odd, {}], ids=[1, 2], batch_size=1).save(
        tmp_path / "store"
    )
    store = VectorStore.load(tmp_path / "store", MODEL)
    assert stored(store) == "12" and ids(store.similarity_search("B", filter={"299": 1})) == "1"
    assert store.get_by_ids([1])[0].metadata == odd | {"when": None}


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
def test_relevance_scores_and_their_threshold(metric):
    class Unit(DeterministicFakeEmbedding):
        def _get_embedding(self, seed):
            return list((vector := np.array(super()._get_embedding(seed))) / np.linalg.norm(vector))

    store = VectorStore.from_texts(map(str, range(50)), Unit(size=3), metric=metric)
    scores = [score for _, score in store.similarity_search_with_relevance_scores("7", 50)]
    assert scores == sorted(scores, reverse=True) and (scores[0], scores[-1]) == (
        pytest.approx(1),
        0,
    )
    options = {"k": 50, "fetch_k": 50, "score_threshold": 0.5}
    for kind in ("similarity", "similarity_score_threshold", "mmr"):
        found = store.as_retriever(search_type=kind, search_kwargs=options).invoke("7")
        assert 0 < len(found) == sum(score >= 0.5 for score in scores)
    with pytest.raises(TypeError, match="namespace"):
        store.add_texts(["A"], namespace="other")


def test_a_pickle_of_release_0_2_opens():
    store = filled()
    del store._kinds  # That release had everything else, but for the columns of lists.
    old, store._index = store._index, ft.Index(12, "cosine")
    plain = {
        name: each for name, each in old.attributes(list("abcd")).items() if " list " not in name
    }
    store._index.add(old.get(list("abcd")), list("abcd"), attributes=plain)
    twin = pickle.loads(pickle.dumps(store))
    assert ids(twin.similarity_search("A", filter={"source": "wiki"})) == "ad"
    assert ids(twin.similarity_search("A", filter={"groups": "all"})) == "b"
    with pytest.raises(TypeError, match="no filter can test"):
        twin.similarity_search("A", filter={"tags": "x"})
