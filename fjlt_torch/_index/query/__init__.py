"""The questions that an index answers, each a function of a `View`."""
