"""The vectors and their ids, and how an index is stored."""
