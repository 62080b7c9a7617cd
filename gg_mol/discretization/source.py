"""Writing the source of a kernel, line by line."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sympy as sp
from sympy.printing.pycode import PythonCodePrinter


class _Printer(PythonCodePrinter):
    """Prints scalar code that Numba compiles quickly, with every number a float."""

    def _print_Float(self, value: sp.Expr) -> str:
        return repr(float(value))

    _print_Rational = _print_Integer = _print_Half = _print_Zero = _print_Float
    _print_NumberSymbol = _print_Pi = _print_Exp1 = _print_Float

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        base, exponent = self._print(power.base), power.exp
        if exponent.is_Number and float(exponent).is_integer():
            whole = int(exponent)
            return f"(({base})**{whole})" if whole >= 0 else f"(1.0/({base})**{-whole})"
        if exponent == sp.S.Half:
            return f"math.sqrt({base})"
        return f"math.pow({base}, {self._print(exponent)})"

    def _print_Heaviside(self, step: sp.Heaviside) -> str:
        value = self._print(step.args[0])
        return f"(1.0 if {value} > 0.0 else 0.0 if {value} < 0.0 else 0.5)"

    def _print_Piecewise(self, choice: sp.Piecewise) -> str:
        branches = "".join(f"({self._print(e)}) if {self._print(c)} else " for e, c in choice.args)
        return f"({branches.removesuffix(' if True else ')})"


class Source:
    """The text of a function ``kernel`` with the given arguments."""

    def __init__(self, arguments: str) -> None:
        self._lines = [f"def kernel({arguments}):"]
        self._depth = 1
        self._temporaries = sp.numbered_symbols("common", real=True)

    def add(self, *lines: str) -> None:
        """Append lines at the current depth."""
        self._lines += ["    " * self._depth + line for line in lines]

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        """Indent under `head` what is added inside."""
        self.add(f"{head}:")
        self._depth += 1
        yield
        self._depth -= 1

    def assign(self, values: Mapping[str, sp.Expr], rename: Mapping[str, str]) -> None:
        """Append assignments, computing shared parts once. `rename` maps symbols to code."""
        shared, results = sp.cse(list(values.values()), self._temporaries, order="none")
        for name, value in [*shared, *zip(values, results, strict=True)]:
            code = _Printer().doprint(value)
            self.add(f"{name} = " + re.sub(r"\b[a-z]\w*", lambda m: rename.get(m[0], m[0]), code))

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"
