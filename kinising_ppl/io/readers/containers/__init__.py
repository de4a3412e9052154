"""Files of named arrays. Each lists its variables without loading them, and nothing is unpickled."""
