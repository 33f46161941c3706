"""Any matrix behind one interface, with its solvers, and the paper's two operators."""
