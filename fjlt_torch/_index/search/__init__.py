"""A search: `filters` divide the batch, `plan` chooses the steps for each part, and `run` takes them."""
