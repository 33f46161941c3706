"""One module a matrix format, and the parts that they share."""
