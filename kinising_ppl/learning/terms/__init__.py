"""The terms whose sum is the field on a spin. `design.py` lists them."""
