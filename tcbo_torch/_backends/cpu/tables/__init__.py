"""Kernels for any region graph: one model a lane."""
