"""Kernels for binary pairwise models: one number a message."""
