"""Layer 6: models, results and states as safetensors files."""
