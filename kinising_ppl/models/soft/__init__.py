"""Soft spins: coupled stochastic differential equations."""
