"""Total least squares: errors in A as well as in y."""
