"""Branch and cut for models of two-state variables and pairwise factors."""
