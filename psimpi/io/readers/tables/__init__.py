"""Plain tables and sheets. Text goes to cells (cells.py), and cells to numbers (values.py).

layout.py and headings.py find the numbers and their names, and table.py streams them. square.py
makes a matrix of them, with labelled.py, triplets.py and remarks.py. vectors.py makes vectors, with
columns.py and coordinates.py. readings.py reads a logger's table, with clock.py.
"""
