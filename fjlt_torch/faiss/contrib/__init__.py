"""The part of `faiss.contrib` that other libraries import."""

__all__: list[str] = []
