"""The versions that produced a result."""

import contextlib
import functools
import platform
from importlib import metadata

import gg_mol

_PACKAGES = "numpy scipy llvmlite sympy scikit-sundae scikits-odes-sundials scikit-sparse"


@functools.cache
def versions() -> dict[str, str]:
    found = {"gg_mol": gg_mol.__version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
