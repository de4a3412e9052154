"""How sure a fit is of each coupling."""
