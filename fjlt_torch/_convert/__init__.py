"""Users' arrays, ids, masks and columns become tensors. Nothing else looks at another library's objects."""
