"""Learning, for the families in continuous time. Each supplies a `Likelihood`, and shares all the rest."""
