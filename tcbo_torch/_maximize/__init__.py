"""The best assignment, with a proof: `maximize` and the routes that it chooses among."""
