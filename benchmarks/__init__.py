"""Benchmarks of fjlt-torch against its peers. Run them with `make bench`."""
