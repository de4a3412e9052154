"""The arrow of time: the entropy that a network produces, and how much of that its seen spins show."""
