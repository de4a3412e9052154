"""Exact inference in a network of counted units or hidden cells."""
