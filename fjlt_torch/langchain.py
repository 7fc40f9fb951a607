"""A LangChain vector store. It needs the package `langchain-core`."""

from __future__ import annotations

import collections
import copy
import json
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from fjlt_torch import _checks
from fjlt_torch._convert import conditions, metadata
from fjlt_torch._format import files
from fjlt_torch._index.index import Index, options_of
from fjlt_torch._index.module import exported, from_tensors

try:
    from langchain_core import vectorstores
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "fjlt_torch.langchain needs LangChain; run `pip install langchain-core`"
    ) from error

__all__ = ["VectorStore"]


def _as_keys(ids: Any) -> list[Any]:
    """One id, or several. As in LangChain's `Document`, a number stands for its string."""
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    ids = ids if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    keys = list(ids)
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer | uuid.UUID | None):
            raise TypeError(f"ids must be strings, not {type(key).__name__}")
    return [key if key is None else str(key) for key in keys]


class VectorStore(vectorstores.VectorStore):
    """Documents in an `Index`, with their ids and metadata.

    Every search takes `filter=`, in the form of `Index.search`'s `where`. It can test metadata that are
    numbers, bools, strings, datetimes, or lists of strings or of integers. A key that no document has is
    missing in all, and a key that has other values is refused.
    A score is a distance, so a smaller one is better. A relevance score is from 0
    to 1, and a larger one is better.

    Args:
        embedding: LangChain's model for the texts.
        metric: `"cosine"`, `"l2"` or `"ip"`.
        recall: The fraction of the true neighbours to find. 1 gives an exact search.
        **options: Other arguments for `Index`, such as `device` or `bits`.
    """

    def __init__(
        self, embedding: Embeddings, metric: str = "cosine", *, recall: float = 0.99, **options: Any
    ) -> None:
        _checks.choice("metric", metric, ("cosine", "l2", "ip"))
        self._embedding, self._options = embedding, options
        self.recall = _checks.real("recall", recall, 0, 1, "(]")
        self._index = Index(1, metric, **options)  # The first documents give the true width.
        self._documents: dict[str, tuple[str, dict[str, Any]]] = {}
        self._kinds: metadata.Kinds = collections.Counter()
        self._lock = threading.RLock()  # LangChain's asynchronous calls run on threads.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self._count_kinds()

    def _count_kinds(self) -> None:
        """Also fills the columns of lists, which a store of format 4 lacks."""
        records = [fields for _, fields in self._documents.values()]
        self._kinds = collections.Counter(metadata.kinds_in(records))
        lists = {f"{kind} {key}" for key, kind in self._kinds if kind.endswith(" list")}
        if lacking := lists - self._index.attributes([]).keys():
            table = metadata.as_columns(records, ())
            self._index.set_attributes(
                list(self._documents), {name: table[name] for name in sorted(lacking)}
            )

    @property
    def embeddings(self) -> Embeddings:
        """The model for the texts."""
        return self._embedding

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Any = None,
        **options: Any,
    ) -> list[str]:
        """Stores `texts`, with their `metadatas` and `ids`. The `options` are those of `add_documents`."""
        texts = [texts] if isinstance(texts, str) else list(texts)
        if metadatas and len(metadatas) != len(texts):
            raise ValueError(f"there are {len(metadatas)} metadatas for {len(texts)} texts")
        pairs = zip(texts, metadatas or [{}] * len(texts), strict=True)
        return self.add_documents(
            [Document(text, metadata=fields) for text, fields in pairs], ids, **options
        )

    def add_documents(  # type: ignore[override]
        self, documents: list[Document], ids: Any = None, *, batch_size: int | None = None
    ) -> list[str]:
        """Stores `documents` under `ids`, their own ids, or new ones, in place of any that have those ids.
        The model is given `batch_size` texts at a time, or by default all of them."""
        ids = [document.id for document in documents] if ids is None else _as_keys(ids)
        if len(ids) != len(documents):
            raise ValueError(f"there are {len(ids)} ids for {len(documents)} documents")
        keys = [key or uuid.uuid4().hex for key in ids]
        new = {
            key: (document.page_content, copy.deepcopy(document.metadata))
            for key, document in zip(keys, documents, strict=True)
        }
        if not new:
            return []
        texts = [text for text, _ in new.values()]
        size = len(texts) if batch_size is None else _checks.integer("batch_size", batch_size)
        parts = (
            self._embedding.embed_documents(texts[start : start + size])
            for start in range(0, len(texts), size)
        )
        vectors = np.concatenate([np.asarray(part, np.float32) for part in parts])
        records = [fields for _, fields in new.values()]
        with self._lock:
            index = self._index
            if not self._documents:
                index = Index(vectors.shape[1], index.metric, **self._options)
            index.upsert(
                vectors, list(new), attributes=metadata.as_columns(records, index.attributes([]))
            )
            self._forget(self._documents.keys() & new)
            self._index = index
            self._documents |= new
            self._kinds.update(metadata.kinds_in(records))
        return keys

    def _forget(self, keys: Iterable[str]) -> None:
        self._kinds.subtract(metadata.kinds_in([self._documents.pop(key)[1] for key in keys]))

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> VectorStore:
        """A store of `texts`, with their `metadatas` and `ids`, embedded `batch_size` at a time.

        The other arguments are those of `VectorStore`.
        """
        store = cls(embedding, **options)
        store.add_texts(texts, metadatas, ids=ids, batch_size=batch_size)
        return store

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that have these `ids`. Unknown ids are skipped."""
        found = ((key, self._documents.get(key)) for key in _as_keys(ids))
        return [
            Document(stored[0], id=key, metadata=copy.deepcopy(stored[1]))
            for key, stored in found
            if stored
        ]

    def delete(self, ids: Any = None, *, filter: Any = None) -> bool:  # type: ignore[override]
        """Removes the documents that have these `ids` and pass the `filter`. With neither, as LangChain
        specifies, it removes all of them."""
        with self._lock:
            keys = set(self._documents) if ids is None else self._documents.keys() & _as_keys(ids)
            if filter is not None:
                if not (where := self._where(filter)):
                    raise ValueError(
                        "the filter is empty; to delete every document, call delete() with none"
                    )
                keys &= set(self._index.keys(self._index.select(where)))
            self._index.remove(list(keys))
            self._forget(keys)
        return True

    def _where(self, filter: Any) -> conditions.Condition | None:
        """None if the filter has no conditions."""
        conditions.check_size(filter)
        where = conditions.joined(
            metadata.Translator(self._kinds, self._index.attributes([]))(filter)
        )
        return where if where.parts else None

    def _nearest(
        self, vector: Any, k: int, filter: Any, score_threshold: float | None
    ) -> tuple[list[Document], list[float], np.ndarray]:
        with self._lock:
            where = None if filter is None else self._where(filter)
            if not self._documents:
                return [], [], np.empty((0, 1))
            distances, ids = self._index.search(
                np.asarray(vector, np.float32), k, recall=self.recall, where=where
            )
            count = int((ids >= 0).sum())
            if score_threshold is not None:
                relevance = self._select_relevance_score_fn()
                count = sum(
                    relevance(distance) >= score_threshold
                    for distance in distances[:count].tolist()
                )
            vectors = self._index.get(ids[:count]).float().cpu().numpy()
            return (
                self.get_by_ids(self._index.keys(ids[:count])),
                distances[:count].tolist(),
                vectors,
            )

    def similarity_search_with_score(
        self,
        query: str,
        k: int = 4,
        filter: Any = None,
        *,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to the text `query` that pass the `filter`, each with its distance.

        `score_threshold` is the least relevance score to return. In other stores, `fetch_k` is how many
        documents to look at before filtering. This store looks at all of them, so any number is met.
        """
        documents, distances, _ = self._nearest(
            self._embedding.embed_query(query), k, filter, score_threshold
        )
        return list(zip(documents, distances, strict=True))

    def similarity_search_by_vector(  # type: ignore[override]
        self,
        embedding: list[float],
        k: int = 4,
        filter: Any = None,
        *,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
    ) -> list[Document]:
        """The `k` documents nearest to the vector `embedding`. The other arguments are those of
        `VectorStore.similarity_search_with_score`."""
        return self._nearest(embedding, k, filter, score_threshold)[0]

    def similarity_search(self, query: str, *args: Any, **named: Any) -> list[Document]:
        """The documents nearest to the text `query`. The other arguments are those of
        `VectorStore.similarity_search_with_score`."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), *args, **named)

    def max_marginal_relevance_search_by_vector(  # type: ignore[override]
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Any = None,
        *,
        score_threshold: float | None = None,
    ) -> list[Document]:
        """`k` varied documents from the `fetch_k` nearest to `embedding` that pass the `filter` and the
        `score_threshold`. A `lambda_mult` of 1 asks for nearness alone, and one of 0 for variety alone."""
        documents, _, vectors = self._nearest(embedding, max(k, fetch_k), filter, score_threshold)
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors.tolist(), lambda_mult, k)
        return [documents[place] for place in chosen]

    def max_marginal_relevance_search(self, query: str, *args: Any, **named: Any) -> list[Document]:
        """Varied documents near the text `query`. The other arguments are those of
        `VectorStore.max_marginal_relevance_search_by_vector`."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(vector, *args, **named)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        by_metric = {
            "cosine": self._cosine_relevance_score_fn,
            "l2": self._euclidean_relevance_score_fn,
        }
        score = by_metric.get(self._index.metric, lambda distance: -distance)
        return lambda distance: min(1.0, max(0.0, score(distance)))

    def save(self, path: files.File) -> None:
        """Writes the documents and the index to one file at `path`. If it fails, an old file there stays."""
        with self._lock:
            text = json.dumps([self.recall, metadata.as_json(self._documents)])
            tensors = exported(self._index, builds=True)
            tensors["documents"] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
            files.write(path, tensors)

    @classmethod
    def load(
        cls, path: files.File, embedding: Embeddings, *, device: _checks.Device = None
    ) -> VectorStore:
        """Opens the store that was saved at `path`, on `device`. Give the `embedding` that it had."""
        found = files.read(path, torch.device("cpu"))
        if "documents" not in found.tensors:
            raise ValueError(f"{found.source} has no documents; open it with fjlt_torch.load")
        index: Any = from_tensors(found.tensors, found.source).to(device)
        text = found.tensors["documents"].numpy().tobytes()
        recall, documents = json.loads(text, object_hook=metadata.from_json)
        store = cls(
            embedding, index.metric, recall=recall, **options_of(index), device=index.device
        )
        store._index, store._documents = index, documents
        store._count_kinds()
        return store
