"""Systems, input checks, results, the Riccati solver and the compiled recursions."""
