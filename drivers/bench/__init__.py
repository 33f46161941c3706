"""Benchmarks: our time and memory, side by side with what a user could script."""
