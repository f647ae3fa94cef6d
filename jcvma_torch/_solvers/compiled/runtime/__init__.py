"""What Numba lacks: a vector type, workspaces passed by pointer, a sound cache, and threads."""
