"""The `kinising` command: argument parsing and printing."""
