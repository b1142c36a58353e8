"""Layer 6: model files."""
