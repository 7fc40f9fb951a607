"""A search: a `Filter` divides the batch, `plan` chooses the steps for each part, and `run` takes them."""
