"""The engines for the paper's family. `reference.py` is the one to read first."""
