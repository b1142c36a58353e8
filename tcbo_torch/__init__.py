"""Inference with guarantees in discrete graphical models, for PyTorch."""

from tcbo_torch import regions, schedules
from tcbo_torch._files.read import read
from tcbo_torch._files.write import write, write_result
from tcbo_torch._maximize.maximize import maximize
from tcbo_torch._model.builders import factor_graph, ising, pairwise, spin_glass
from tcbo_torch._model.model import Model
from tcbo_torch._model.terms import Potts, TruncatedLinear, TruncatedQuadratic
from tcbo_torch._neighbours.convert import from_bqm, from_networkx, from_qubo
from tcbo_torch._partition.log_partition import log_partition
from tcbo_torch._solve.progress import Snapshot
from tcbo_torch._solve.result import Result
from tcbo_torch._solve.solve import solve
from tcbo_torch._solve.state import State
from tcbo_torch._solve.status import Status
from tcbo_torch._storage.save import load, save

__all__ = [
    "Model",
    "Potts",
    "Result",
    "Snapshot",
    "State",
    "Status",
    "TruncatedLinear",
    "TruncatedQuadratic",
    "factor_graph",
    "from_bqm",
    "from_networkx",
    "from_qubo",
    "ising",
    "load",
    "log_partition",
    "maximize",
    "pairwise",
    "read",
    "regions",
    "save",
    "schedules",
    "solve",
    "spin_glass",
    "write",
    "write_result",
]
