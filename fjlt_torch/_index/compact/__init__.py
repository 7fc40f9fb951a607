"""What an index with `bits` does differently: it codes its rows once, and scans those codes."""
