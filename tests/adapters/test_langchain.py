"""LangChain's own tests of a vector store, and what those leave out."""

import datetime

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
    "b": {"page": 2.5, "source": "news", "when": datetime.datetime(2024, 5, 6, 7)},
    "c": {"page": "iv", "tenant": 2**60, "open": True},
    "d": {"page": 3, "tenant": 2**60 + 1, "source": "wiki", "long": "é" * 40_000},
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
    ],
    ids=str,
)
def test_filters(filter, expected):
    store = filled()
    assert ids(store.similarity_search("A", 9, filter=filter)) == expected
    retriever = store.as_retriever(search_type="mmr", search_kwargs={"k": 9, "filter": filter})
    assert ids(retriever.invoke("A")) == expected


def test_another_stores_form_of_filter_is_refused():
    with pytest.raises(TypeError, match=r"'page' must be a value, a list, or slice"):
        filled().similarity_search("A", filter={"page": {"$gt": 1}})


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
    assert [each.metadata for each in twin.get_by_ids("acd")] == [METADATA[key] for key in "acd"]
    assert twin.recall == 1 and len(ft.load(path)) == 3
    twin.add_texts(["E"], [{"odd": object()}])
    with pytest.raises(TypeError, match="object cannot be saved"):
        twin.save(path)
    assert (
        ids(VectorStore.load(path, MODEL).similarity_search("A", filter={"source": "wiki"})) == "ad"
    )
    VectorStore(MODEL).save(path)
    assert len(VectorStore.load(path, MODEL).add_texts(["first"])) == 1
