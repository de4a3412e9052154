"""`method="gibbs"`: a sampler over the unseen entries, right for any network."""
