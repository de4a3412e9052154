"""Slow changes of the units' rates: finding them in a recording, and following them into new data."""
