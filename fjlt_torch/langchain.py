"""A LangChain vector store. It needs the package `langchain-core`."""

from __future__ import annotations

import copy
import datetime
import json
import numbers
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from fjlt_torch import _checks
from fjlt_torch._index import columns
from fjlt_torch._index.index import Index
from fjlt_torch._index.rows.strings import MOST_BYTES
from fjlt_torch._index.saving import files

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

_KINDS: dict[str, Any] = {
    "bool": bool | np.bool_,
    "integer": numbers.Integral,
    "float": numbers.Real,
}
_KINDS |= {"string": str, "datetime": datetime.date}
_lock = threading.RLock()  # LangChain's asynchronous calls run on threads.


def _kind_of(value: Any) -> str | None:
    """One key may have values of several kinds, so each kind has a column of its own."""
    kind = next((kind for kind, types in _KINDS.items() if isinstance(value, types)), None)
    too_long = kind == "string" and len(value.encode(errors="surrogatepass")) > MOST_BYTES
    return None if too_long or (kind == "integer" and abs(value) >= 2**63) else kind


def _as_json(value: Any) -> Any:
    if isinstance(value, datetime.date):
        key = "__datetime__" if isinstance(value, datetime.datetime) else "__date__"
        return {key: value.isoformat()}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"metadata of type {type(value).__name__} cannot be saved; use JSON's types")


def _from_json(fields: dict[str, Any]) -> Any:
    for key, kind in (("__datetime__", datetime.datetime), ("__date__", datetime.date)):
        if fields.keys() == {key}:
            return kind.fromisoformat(fields[key])
    return fields


class VectorStore(vectorstores.VectorStore):
    """Documents in an `Index`, with their ids and metadata.

    Every search takes `filter=`, in the form of `Index.search`'s `where`. It can test metadata that are
    numbers, bools, strings or datetimes. A key that no document has matches nothing. A score is a distance,
    so a smaller one is better.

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

    @property
    def embeddings(self) -> Embeddings:
        """The model for the texts."""
        return self._embedding

    def add_documents(
        self, documents: list[Document], ids: Sequence[str | None] | None = None, **_: Any
    ) -> list[str]:
        """Stores `documents` under `ids`, their own ids, or new ones, in place of any that have those ids."""
        if ids is not None and len(ids) != len(documents):
            raise ValueError(f"there are {len(ids)} ids for {len(documents)} documents")
        keys = [key or uuid.uuid4().hex for key in ids or [each.id for each in documents]]
        new = {
            key: (each.page_content, copy.deepcopy(each.metadata))
            for key, each in zip(keys, documents, strict=True)
        }
        if not new:
            return []
        texts = [text for text, _ in new.values()]
        vectors = np.asarray(self._embedding.embed_documents(texts), np.float32)
        with _lock:
            index = self._index
            if not self._documents:
                index = Index(vectors.shape[1], index.metric, **self._options)
            table: dict[str, list[Any]] = {name: [None] * len(new) for name in index.attributes([])}
            for row, (_text, metadata) in enumerate(new.values()):
                for key, value in metadata.items():
                    if kind := _kind_of(value):
                        if (name := f"{kind} {key}") not in table:
                            table[name] = [None] * len(new)
                        table[name][row] = value
            index.upsert(vectors, list(new), attributes=table)
            self._index = index
            self._documents |= new
        return keys

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> VectorStore:
        """A store of `texts`, with their `metadatas` and `ids`.

        The other arguments are those of `VectorStore`.
        """
        store = cls(embedding, **options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that have these `ids`. Unknown ids are skipped."""
        found = ((key, self._documents.get(key)) for key in ids)
        return [
            Document(own[0], id=key, metadata=copy.deepcopy(own[1])) for key, own in found if own
        ]

    def delete(self, ids: list[str] | None = None, **_: Any) -> bool:
        """Removes the documents that have these `ids`, or with `None` all of them."""
        with _lock:
            known = set(self._documents if ids is None else self._documents.keys() & set(ids))
            self._index.remove(list(known))
            for key in known:
                del self._documents[key]
        return True

    def _matching(self, key: str, wanted: Any) -> torch.Tensor:
        if isinstance(wanted, Mapping):
            raise TypeError(
                f"the filter on {key!r} must be a value, a list, or slice(low, high), not {wanted}"
            )
        is_many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        values = list(wanted) if is_many else [wanted]
        values = [wanted.start, wanted.stop] if isinstance(wanted, slice) else values
        found = [torch.empty(0, dtype=torch.int64, device=self._index.device)]
        known = self._index.attributes([])
        for kind in (kind for kind in _KINDS if f"{kind} {key}" in known):
            kinds = ("integer", "float") if kind in ("integer", "float") else (kind,)
            own = [value for value in values if _kind_of(value) in kinds]
            if not isinstance(wanted, slice):
                if kind == "integer":
                    own = [int(value) for value in own if value % 1 == 0 and abs(value) < 2**63]
                found.append(self._index.select({f"{kind} {key}": own}))
            elif len(own) + values.count(None) == 2:
                found.append(self._index.select({f"{kind} {key}": wanted}))
        return torch.cat(found)

    def _nearest(
        self, vector: Any, k: int, filter: Any
    ) -> tuple[list[Document], list[float], np.ndarray]:
        with _lock:
            if not self._documents:
                return [], [], np.empty((0, 1))
            allow = None
            for key, wanted in columns.named("filter", {} if filter is None else filter).items():
                own = self._matching(key, wanted)
                allow = own if allow is None else allow[torch.isin(allow, own)]
            query = np.asarray(vector, np.float32)
            distances, ids = self._index.search(query, k, recall=self.recall, allow=allow)
            distances, ids = distances[ids >= 0], ids[ids >= 0]
            vectors = self._index.get(ids).float().cpu().numpy()
            return self.get_by_ids(self._index.keys(ids)), distances.tolist(), vectors

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Any = None
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to the text `query` that pass the `filter`, each with its distance."""
        documents, distances, _ = self._nearest(self._embedding.embed_query(query), k, filter)
        return list(zip(documents, distances, strict=True))

    def similarity_search_by_vector(  # type: ignore[override]
        self, embedding: list[float], k: int = 4, filter: Any = None
    ) -> list[Document]:
        """The `k` documents nearest to the vector `embedding` that pass the `filter`."""
        return self._nearest(embedding, k, filter)[0]

    def similarity_search(self, query: str, k: int = 4, filter: Any = None) -> list[Document]:  # type: ignore[override]
        """The `k` documents nearest to the text `query` that pass the `filter`."""
        return self._nearest(self._embedding.embed_query(query), k, filter)[0]

    def max_marginal_relevance_search_by_vector(  # type: ignore[override]
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Any = None,
    ) -> list[Document]:
        """`k` varied documents from the `fetch_k` nearest to `embedding` that pass the `filter`. A
        `lambda_mult` of 1 asks for nearness alone, and one of 0 for variety alone."""
        documents, _, vectors = self._nearest(embedding, max(k, fetch_k), filter)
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
        return by_metric.get(self._index.metric, lambda distance: -distance)

    def save(self, path: files.File) -> None:
        """Writes the documents and the index to one file at `path`. If it fails, an old file there stays."""
        with _lock:
            text = json.dumps([self.recall, self._documents], default=_as_json)
            tensors = self._index._export(self._index._state_to_save())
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
        index: Any = Index._from_tensors(found.tensors, found.source).to(device)
        text = found.tensors["documents"].numpy().tobytes()
        recall, documents = json.loads(text, object_hook=_from_json)
        options = {name: getattr(index, name) for name in ("bits", "sketch_dim", "dtype", "device")}
        store = cls(embedding, index.metric, recall=recall, **options)
        store._index, store._documents = index, documents
        return store
