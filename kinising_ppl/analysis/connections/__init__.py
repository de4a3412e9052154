"""Which pairs of units look connected in their correlograms, and the controls for shared drive."""
