"""Layer 1: variables, and factors grouped by shape. Data only."""
