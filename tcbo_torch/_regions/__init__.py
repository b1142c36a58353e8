"""Layer 2: region graphs with counting numbers, chosen apart from the method."""
