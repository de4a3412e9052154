"""The replica theory of inference with wrong couplings."""
