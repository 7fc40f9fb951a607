"""The search structures of the papers. docs/contributing/papers.md maps them to the code."""
