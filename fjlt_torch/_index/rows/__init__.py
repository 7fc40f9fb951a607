"""The vectors and their ids, in versions that readers can use without a lock."""
