"""Layer 6: the `tcbo` command."""
