"""Compile loops with Numba, keep them on disk, and say so when that takes time."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.compiler import Compiler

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


@functools.cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A digest of one of this package's modules, and what it may import from the others."""
    path = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_text("utf-8") if path.is_file() else ""
    found = re.findall(r"^from (tcbo_torch[\w.]*) import ([\w, ]*)", text, re.MULTILINE)
    inner = [f"{package}.{name}" for package, names in found for name in re.findall(r"\w+", names)]
    imports = [package for package, _ in found] + [name for name in inner if name.islower()]
    return hashlib.sha256(text.encode()).digest(), imports


@functools.cache
def _version(module: str) -> str:
    """Numba's cache watches only a function's own file, but a kernel takes in code and constants
    from the files that it imports. So their digest becomes part of its name."""
    reached = [module]
    for name in reached:
        reached += [other for other in dict.fromkeys(_source(name)[1]) if other not in reached]
    return hashlib.sha256(b"".join(_source(name)[0] for name in reached)).hexdigest()[:10]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as machine code that releases the GIL and checks no bounds."""
    function.__qualname__ += _version(function.__module__)
    try:
        return _saving_in_turn(numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:
        _log.warning(
            "tcbo_torch: no writable folder for %s, so every process compiles it again; "
            "set NUMBA_CACHE_DIR",
            function.__name__,
        )
        return numba.njit(function, **_OPTIONS)


def _saving_in_turn(dispatcher: Any) -> Any:
    """Numba numbers a function's cache files without a lock, so two processes that compile it for
    different types at once could each be handed the other's code later."""
    cache = getattr(dispatcher, "_cache", None)
    if cache is not None:
        save = cache.save_overload

        def locked(*given: Any) -> None:
            from filelock import FileLock

            Path(cache.cache_path).mkdir(parents=True, exist_ok=True)
            with FileLock(Path(cache.cache_path, "kernels.lock")):
                save(*given)

        cache.save_overload = locked
    return dispatcher


class _PieceCompiler(Compiler):
    """Numba makes machine code for every function, which is a quarter of the time to compile. A
    piece needs none, as its callers link in its LLVM code. So the JIT gets a copy of the piece in
    which every body is marked as defined elsewhere."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        self.state.library = library

        def finalize() -> None:
            whole = library._final_module
            library._final_module = hollow = whole.clone()
            for body in hollow.functions:
                if not body.is_declaration:
                    body.linkage = "available_externally"
            type(library)._finalize_final_module(library)
            library._final_module = whole

        library._finalize_final_module = finalize
        return super().compile_extra(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a compiled function, which Python itself cannot call."""
    piece = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _PieceCompiler}
    return numba.njit(function, **piece, **_OPTIONS)
