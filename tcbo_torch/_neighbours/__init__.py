"""Layer 6: models from other libraries, and a sampler for dimod."""
