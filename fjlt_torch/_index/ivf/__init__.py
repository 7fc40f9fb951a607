"""The inverted-file index: preconditioner, k-means, quantiser, inverted lists and segments."""
