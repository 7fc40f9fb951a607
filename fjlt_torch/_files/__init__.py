"""Reading vectors from the files that people keep them in, without loading those files."""
