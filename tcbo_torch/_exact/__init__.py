"""Exact variable elimination: an order, a plan of table operations, and fused kernels."""
