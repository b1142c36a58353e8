"""Layer 6: pictures. Only drawing one needs matplotlib."""
