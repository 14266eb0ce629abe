"""Sources of F: how many requests a second the local service can finish."""
