"""Time PGMax's belief propagation on Ising models. `speed` runs this in PGMax's own environment.

    python pgmax_peer.py GLASSES.npz ITERATIONS TEMPERATURE

It prints the seconds of a warm, compiled call on the whole batch.
"""

import sys
import time

import jax
import numpy as np
from pgmax import fgraph, fgroup, infer, vgroup

given, iterations, temperature = np.load(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
edges, unary, tables = given["edges"], given["unary"], given["tables"]
spins = vgroup.NDVarArray(num_states=2, shape=unary.shape[1:2])
graph = fgraph.FactorGraph(variable_groups=spins)
factors = fgroup.PairwiseFactorGroup([[spins[i], spins[j]] for i, j in edges.tolist()], tables[0])
graph.add_factors(factors)
propagation = infer.build_inferer(graph.bp_state, backend="bp")


@jax.jit
@jax.vmap
def beliefs(unary, tables):
    arrays = propagation.init(
        evidence_updates={spins: unary}, log_potentials_updates={factors: tables}
    )
    arrays = propagation.run(arrays, num_iters=iterations, damping=0.5, temperature=temperature)
    return propagation.get_beliefs(arrays)[spins]


for _ in range(2):
    began = time.perf_counter()
    beliefs(unary, tables).block_until_ready()
print(time.perf_counter() - began)
