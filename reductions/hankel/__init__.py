"""Nuclear norms of large Hankel and Toeplitz matrices, which are never listed."""
