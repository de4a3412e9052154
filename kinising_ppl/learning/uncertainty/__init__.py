"""How sure a fit is of each coupling, and the controls for shared drive."""
