"""Files, `state_dict`s and pickles, as docs/contributing/format.md describes them."""
