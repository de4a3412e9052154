"""Posteriors over a network, with the hidden spins summed out."""
