"""Layer 5: the loop, with stopping and the result."""
