"""Ways to climb an objective. None of them knows which engine computes it."""
