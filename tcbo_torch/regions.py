"""Region graphs, to pass as `solve(regions=)`. Larger regions cost more and give tighter bounds."""

from tcbo_torch._regions.builders import blocks, closure, cycles, factors, junction_tree
from tcbo_torch._regions.region_graph import RegionGraph

__all__ = ["RegionGraph", "blocks", "closure", "cycles", "factors", "junction_tree"]
