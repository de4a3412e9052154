"""Questions put to a fitted model: its edges and connections, the arrow of time, and plans."""
