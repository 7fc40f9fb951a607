"""The search structures of the papers. docs/papers.md maps each section to its code."""
