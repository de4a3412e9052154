"""Inference in Glauber dynamics. `exact.py` has the recursion, and docs/mathematics.md derives it."""
