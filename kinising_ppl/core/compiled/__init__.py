"""What the compiled kernels of every engine share."""
