"""The factored forward-backward recursion: exact answers at 4^H operations a step."""
