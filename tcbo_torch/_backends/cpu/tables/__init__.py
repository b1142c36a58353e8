"""Kernels for any region graph. A lane is a model, or for a few models an entry of a table."""
