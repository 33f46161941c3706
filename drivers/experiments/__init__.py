"""The table and the figures of Aceto and Gemignani (arXiv 2501.10028). reproduce.py runs them."""
