"""The `numba` back end: fused CPU kernels on explicit SIMD lanes."""
