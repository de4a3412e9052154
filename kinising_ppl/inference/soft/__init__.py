"""Inference for soft spins. docs/mathematics.md derives it."""
