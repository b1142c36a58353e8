"""The `torch` back end: the readable reference, on any device."""
