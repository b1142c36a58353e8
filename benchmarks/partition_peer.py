"""pyGMs's weighted mini-buckets on one UAI file, for `partition.py` to run in pyGMs's environment.

    python benchmarks/partition_peer.py FILE EVIDENCE

EVIDENCE is a JSON list of [variable, state]. It prints the bound and the seconds, without reading.
"""

import json
import sys
import time
import warnings

import pygms
from pygms import wmb

warnings.simplefilter("ignore")
model = pygms.GraphModel(pygms.readUai(sys.argv[1]))
model.condition(dict(json.loads(sys.argv[2])))
began = time.perf_counter()
order = pygms.eliminationOrder(model, "minfill")[0]
buckets = wmb.WMB(model, order, sBound=4096, weights=1.0)
for _ in range(10):
    bound = buckets.msgForward(0.5, 0.1)
    buckets.msgBackward(0.0, 0.0)
print(json.dumps({"bound": float(bound), "seconds": time.perf_counter() - began}))
