"""Each reader turns its source into spike trains or a recording. `formats.py` says which reader takes what.

All keep one rule: whatever is left out of a source must be shown not to matter. Otherwise the reader uses it, or asks.
"""
