"""Glauber dynamics in continuous time."""
