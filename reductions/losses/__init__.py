"""The losses and norms of the normal form. Each is plain data, and states its own facts."""
