"""A network from data: terms, likelihoods, priors, optimisers and samplers."""
