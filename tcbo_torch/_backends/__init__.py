"""Layer 4: back ends run a schedule and know no method's name."""
