"""The tuned loops of the exact engine. They give the numbers of `reference.py`, and are tested against it."""
