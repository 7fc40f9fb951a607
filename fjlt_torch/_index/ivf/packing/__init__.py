"""How an index with `bits` packs its rows as they are added."""
