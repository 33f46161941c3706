"""The mathematics, written against the matrix types alone."""
