"""What `ShardedIndex` is made of: exchanges among ranks, and its folder."""
