"""Compile loops with Numba, keep them on disk, and say so when that takes time."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_log = logging.getLogger("tcbo_torch")


class _Notice(event.Listener):
    """Numba sends the event only when the disk cache has missed."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("tcbo_torch"):
            self.said = True
            _log.warning("tcbo_torch: compiling kernels; they are kept on disk for later runs")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], version: str = "") -> Callable[..., Any]:
    """`function` as machine code that releases the GIL and checks no bounds.

    Numba renews its cache when the function's own file changes. `version` stands for any other
    source that is compiled into it.
    """
    function.__qualname__ += version
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        _log.warning(
            "tcbo_torch: no writable folder for %s, so every process compiles it again; "
            "set NUMBA_CACHE_DIR",
            function.__name__,
        )
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a compiled function, which Python itself cannot call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
