"""Scalar C TRW-S, the speed baseline. It runs about as fast as Kolmogorov's C++ and needs `cc`."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


@functools.cache
def _library(states, mode):
    source = Path(__file__).with_name("scalar_trws.c")
    flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DK={states}", f"-D{mode}"]
    with tempfile.TemporaryDirectory() as folder:
        binary = f"{folder}/trws.so"
        subprocess.run(["cc", *flags, str(source), "-o", binary, "-lm"], check=True)
        return ctypes.CDLL(binary)


def trws(edges, unary, tables, iterations, temperature, cap=None):
    """The bounds, [B, iterations], with rho = 1/2, and the seconds spent inside the C code.

    `edges` is [E, 2] with i < j, and `unary` [B, N, K]. `tables` is [B, E, K, K], or with `cap` the
    [B, E] weights of a truncated linear penalty. `temperature` is 0 or 1.
    """
    batch, nodes, states = unary.shape
    library = _library(states, "LINEAR" if cap else "SUM" if temperature else "MAX")
    ends = np.ravel(edges)
    slots = np.argsort(ends, kind="stable").astype(np.int32)
    start = np.r_[0, np.cumsum(np.bincount(ends, minlength=nodes))].astype(np.int32)
    unary, tables = (np.ascontiguousarray(x, np.float64) for x in (unary, tables))
    history, seconds = np.empty((batch, iterations)), 0.0
    weights = ctypes.c_double(0.5), ctypes.c_double(cap or 0)
    for model in range(batch):
        arrays = [x.ctypes for x in (start, slots, unary[model], tables[model])]
        given = nodes, len(edges), *arrays, *weights, iterations, history[model].ctypes
        began = time.perf_counter()
        if library.trws(*given):
            raise MemoryError("the baseline could not allocate its messages")
        seconds += time.perf_counter() - began
    return history, seconds
