"""Small tools that know nothing of indexes."""
