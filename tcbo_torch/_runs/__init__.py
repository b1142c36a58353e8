"""Layer 6: sweeps from a config, in chunks, on any number of processes."""
