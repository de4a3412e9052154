"""Priors on the weights: fixed ones, those that the evidence chooses, and those that a sampler draws from."""
