"""Averages over random networks, and sweeps over grids of them."""
