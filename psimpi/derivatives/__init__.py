"""Fréchet derivatives and gradients of φ and ψ.

Of a whole function: whole.py chooses among pair_chain.py, which runs the squaring phase on the
pairs of distributed/dual.py, divided_differences.py for eigenvectors, and block_matrix.py.

On vectors: ways.py follows the plans of the action. It hands each series (series.py) to a tangent
(tangent.py), which carries E forwards, or to a gradient (gradient.py), which carries w backwards
and adds outer products on A's pattern (pattern.py).
"""
