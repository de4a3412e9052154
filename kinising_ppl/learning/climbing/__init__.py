"""The log posterior, the coordinates in which to climb it, and the search for its prior."""
