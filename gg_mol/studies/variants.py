"""Several methods side by side, each with its own options and its label."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from gg_mol import checks
from gg_mol.description.schemes import checked_implicit
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.guards.breakpoints import restarts_in
from gg_mol.integration.options import Options
from gg_mol.integration.registry import as_integrator

Methods = Sequence[MethodLike | tuple[MethodLike, Options]]  # each alone or with its options


@dataclass(frozen=True)
class Entrant:
    """A method, with its own options and its label in tables."""

    label: str
    method: Integrator
    options: dict[str, object]

    @property
    def restarts(self) -> list[float]:
        """Its option of that name, which a reference solution needs too."""
        return restarts_in(self.options.get("restarts", ()))


def entrants(methods: object) -> list[Entrant]:
    """Read a list of methods, each alone or as a pair (method, options)."""
    found: list[Entrant] = []
    for item in checks.listed(methods, "methods"):
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        method, given = item if is_pair else (item, None)
        integrator, options = as_integrator(method), checks.mapping(given, "a method's options")
        label = integrator.name + (f" ({settings_label(options)})" if options else "")
        found.append(Entrant(unique(label, [other.label for other in found]), integrator, options))
    return found


def unique(label: str, taken: Sequence[str]) -> str:
    """Add a number to a label that is already taken."""
    return f"{label} #{len(taken) + 1}" if label in taken else label


def settings_label(settings: Options) -> str:
    """Return ``a=1, b=2``."""
    return ", ".join(f"{name}={value_label(name, value)}" for name, value in settings.items())


def value_label(name: str, value: object) -> str:
    """Return the value of a setting as text."""
    if name == "implicit":
        with contextlib.suppress(InputError):  # it may be a field's name, or be refused later
            return "+".join(checked_implicit(value)) or "none"
    if name == "controller" and isinstance(value, list | tuple):
        return f"({', '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in value)})"
    return str(value)
