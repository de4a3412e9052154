"""The formats of particular programs, one to a file."""
