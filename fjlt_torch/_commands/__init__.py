"""What `python -m fjlt_torch` runs."""
