"""The likelihood of counts, and of spins beside hidden cells."""
