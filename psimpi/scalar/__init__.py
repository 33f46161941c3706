"""The scalar functions that are applied to matrices, behind one protocol."""
