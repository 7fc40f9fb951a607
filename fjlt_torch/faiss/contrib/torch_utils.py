"""As in faiss, importing this module makes the indexes answer a tensor of queries with tensors."""

__all__: list[str] = []
