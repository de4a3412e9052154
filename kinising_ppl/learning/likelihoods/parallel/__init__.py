"""The likelihood of spins in bins, with one file for each way to compute it."""
