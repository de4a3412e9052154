"""Cells that nobody recorded, found from the coincidences of their targets."""
