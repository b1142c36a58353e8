"""Layer 3: a method turns a region graph into index tensors and weights."""
