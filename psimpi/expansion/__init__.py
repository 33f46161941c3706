"""A function on a region, as its linear asymptote plus a Chebyshev series plus poles."""
