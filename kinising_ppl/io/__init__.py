"""Recordings in, results in and out, and the report."""
