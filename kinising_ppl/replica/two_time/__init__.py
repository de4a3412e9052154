"""The theory for correlations between different rows, solved on a population of single spins."""
