"""What a fit or a sampler maximises or explores. Each objective wraps one engine."""
