"""Matrices, and their functions by routes that share no code with psimpi, for the tests too."""
