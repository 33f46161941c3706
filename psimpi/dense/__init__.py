"""The routes for a whole function f(A), and the algorithms that they share."""
