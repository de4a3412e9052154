"""Compiled loops. Every table over hidden states has at least `lanes.WIDTH` columns: further bits are free slots."""
