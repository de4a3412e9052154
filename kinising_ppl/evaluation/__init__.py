"""How well a model predicts held-out data, and the choice among models."""
