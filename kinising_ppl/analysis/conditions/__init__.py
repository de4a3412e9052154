"""Comparing the couplings of the same units between conditions."""
