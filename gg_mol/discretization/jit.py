"""Compiling with Numba, through a disk cache that cannot stop a run.

Numba's own cache raises on a damaged file, needs each kernel's source on disk, and does not notice
when a called function changes. This one is keyed by content, checksummed and written atomically.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import math
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompileResult
from numba.extending import register_jitable

from gg_mol.atomic import write_atomically

# Fused multiply-add only: the other fast-math flags assume that there is no NaN. Nothing compiled
# here allocates, so Numba's reference counting is off, which shortens compiling.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_DIGEST_BYTES = 32


def cache_folder() -> Path:
    """Return the folder of compiled code: ``GG_MOL_CACHE``, or the user's cache folder."""
    return Path(os.environ.get("GG_MOL_CACHE") or platformdirs.user_cache_path("gg_mol"))


@functools.cache
def _package_digest() -> str:
    package = Path(__file__).parents[1]
    sources = [p for s in ("discretization", "integration") for p in (package / s).glob("*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()


class _DiskCache(NullCache):
    def __init__(self, identity: str) -> None:
        self.identity = identity

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = (sys.version, numba.__version__, np.__version__, _package_digest())
        key = repr((self.identity, str(signature), versions, codegen.magic_tuple()))
        return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        payload = serialize.dumps(result._reduce())
        path = self._path(signature, result.codegen)
        with contextlib.suppress(OSError):  # without a cache the next process compiles again
            write_atomically(path, hashlib.sha256(payload).digest() + payload)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would otherwise take a tenth of the compiler's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call."""
    dispatcher: Any = numba.njit(function, **OPTIONS | options | {"no_cfunc_wrapper": True})
    dispatcher.compile = _without_collection()(dispatcher.compile)
    dispatcher._cache = _DiskCache(f"{function.__module__}.{function.__qualname__}")
    return dispatcher


def jitable(function: Callable[..., Any]) -> Any:
    """Leave `function` plain Python, but let compiled code call it too."""
    return register_jitable(**OPTIONS)(function)


class _NoAliasCompiler(Compiler):
    """Tells LLVM that a kernel's pointers do not overlap, which lets it use SIMD."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


@functools.cache
def compile_kernel(source: str, argument_kinds: str) -> Any:
    """Compile generated source that defines ``kernel``, and return it as a C function.

    `argument_kinds` has a letter an argument: f for a float, i for an integer, p for a pointer.
    The source holds numbered names only, never a user's text.
    """
    kinds = {"f": numba.float64, "i": numba.intp, "p": numba.types.CPointer(numba.float64)}
    namespace: dict[str, Any] = {"math": math, "__name__": __name__}
    exec(source, namespace)
    function = namespace["kernel"]
    # The name goes into the machine code, where kernels from different processes must not clash.
    function.__qualname__ = "kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    signature = (tuple(kinds[kind] for kind in argument_kinds), numba.float64)
    kernel: Any = CFunc(function, signature, {}, dict(OPTIONS), _NoAliasCompiler)
    kernel._cache = _DiskCache(source)
    with _without_collection():
        kernel.compile()
    return kernel
