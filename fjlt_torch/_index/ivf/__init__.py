"""Tables of codes, which a search scans in place of the vectors, and how they are built."""
