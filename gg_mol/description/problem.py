"""A model with its mesh, its initial and boundary conditions, and its time span."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description import schemes
from gg_mol.description.boundary import (
    PERIODIC,
    BoundaryLike,
    checked_boundary,
    coefficients_of,
    conditions_in,
    drivers_of,
    is_default,
)
from gg_mol.description.changes import Changeable, detached
from gg_mol.description.functions.profiles import (
    CellValues,
    Formula,
    Profile,
    ProfileLike,
    as_profile,
    is_users_code,
)
from gg_mol.description.functions.sampled import Located
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered, lower
from gg_mol.description.membranes import Membrane, checked_membranes
from gg_mol.description.mesh import Domain, MeshOrGrid, inside_of, is_planar, stand_in
from gg_mol.description.model import Model, definitions_of, names_of_the_plane, unknowns_of
from gg_mol.description.state_jumps import Jump, checked_jumps, jumps_after
from gg_mol.description.terms import (
    KINDS,
    ON_FACES,
    Role,
    Terms,
    drifts,
    terms_by_kind,
    terms_of,
    transported,
)
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import COORDINATES
from gg_mol.expressions.text import Expression, checked_text, is_symbolic, names_in
from gg_mol.expressions.trees import names_of

_ARGUMENTS = (
    *("model", "mesh", "initial", "t_span", "mean", "boundary"),
    *("membranes", "jumps", "advection", "implicit", "exact", "name", "method", "options"),
)


class Problem(Changeable):
    """A model with its mesh, its initial and boundary conditions, and its time span.

    Parameters
    ----------
    model : Model
        The equations.
    mesh : Domain, Mesh or Grid
        Where the equations hold. On a `Domain`, `solve` chooses the cells and solves the PDE. On a
        `Mesh` or a `Grid`, it solves the scheme on those cells.
    initial : dict of str to profile
        The initial condition of every field and lumped unknown: a number, an expression in the
        coordinates and the parameters, a Python function, an array of cell values, or one of the
        `profiles`. For an algebraic unknown it is only a first guess.
    t_span : (float, float)
        The initial and the final time.
    mean : str or dict of str to str
        How a face gets its diffusivity. The default, "integral", is exact for layers: it puts what
        depends on position in series, and averages what depends on the fields. "arithmetic",
        "harmonic" and "geometric" are means of the two cells' diffusivities, as is an expression in
        those, ``a1`` and ``a2``, and in their widths ``h1`` and ``h2``. A dict chooses by field.
        It has no effect on a `Domain`, since the PDE has no mean.
    boundary : dict, condition or "periodic", optional
        The boundary conditions, by field: a pair (left, right) of `Dirichlet`, `Neumann`, `Robin`
        or `Flux`, or one of these for the whole boundary. None, or a field left out, means no flux.
        On a `Grid`, give a dict such as ``{"x": (left, right), "top": top}`` in place of a pair. A
        single condition in place of the whole dict applies to every field with transport.
    membranes : dict of str to list of Membrane, optional
        Thin barriers to the fields that diffuse.
    jumps : list of Jump, optional
        Sudden changes of the state, such as doses.
    advection : str or dict of str to str
        The scheme for a velocity: "exponential", "central" or "upwind". It may also be a limiter,
        which applies to the model's ``flux`` too: "minmod", "van-leer", "mc", "koren", "superbee",
        or an expression in ``r``, the ratio of the upwind slope to the downwind one. A ``flux``
        is otherwise central. A conservation law without diffusion gets a limiter by default.
    implicit : tuple of str
        Which of "reaction", "diffusion" and "advection" the IMEX and splitting methods treat
        implicitly.
    exact : dict of str to expression, optional
        A known solution in the coordinates, ``t`` and the parameters. Studies of the order in
        space measure errors against it.
    name : str
        A title for tables and plots.
    method : str, optional
        The method that `solve` uses when it is given none.
    options : dict, optional
        Default options of `solve`. Another method keeps those that it supports.

    Notes
    -----
    A change in place, to the problem or to its model or mesh, takes effect at the next use. A
    result holds its own copy of the problem, so it goes on describing what was solved.

    Examples
    --------
    >>> model = gg.Model({"u": "-k*u"}, {"u": 1}, {"k": 2})
    >>> problem = gg.Problem(
    ...     model,
    ...     gg.Mesh.uniform(0, 1, 50),
    ...     initial={"u": "sin(pi*x)"},
    ...     t_span=(0, 0.1),
    ...     boundary={"u": (gg.Dirichlet(0), gg.Dirichlet(0))},
    ... )
    >>> problem.replace(parameters={"k": 5}).model.parameters
    {'k': 5.0}
    """

    _parts = ("model", "mesh")
    _known: KnownSolution | None = None  # `exact`, and the problem that it was given for

    def __init__(
        self,
        model: Model,
        mesh: MeshOrGrid | Domain,
        initial: Mapping[str, ProfileLike],
        t_span: tuple[float, float],
        mean: str | Mapping[str, str] = schemes.DEFAULT_MEAN,
        boundary: BoundaryLike = None,
        *,
        membranes: Mapping[str, Membrane | Sequence[Membrane]] | None = None,
        jumps: Sequence[Jump] = (),
        advection: str | Mapping[str, str] = schemes.DEFAULT_ADVECTION,
        implicit: str | Sequence[str] = schemes.USUAL_IMPLICIT,
        exact: Mapping[str, Expression] | None = None,
        name: str = "",
        method: str | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        self.model = checks.instance(model, Model, "model").snapshot()
        self.mesh = checks.instance(mesh, MeshOrGrid | Domain, "mesh").snapshot()
        self.name, self.method = checks.instance(name, str, "name"), method
        if not isinstance(method, str | None):
            raise InputError(f"method must be the name of a method, not {checks.quoted(method)}")
        self.options = checks.mapping(options, "options")
        self.t_span = checks.interval(t_span, "t_span")
        self.boundary = checked_boundary(boundary, self.model, stand_in(self.mesh))
        self._check_dimensions()
        self.initial = self._checked_initial(initial)
        self._refuse_cell_values()
        self.membranes = checked_membranes(membranes, self.model)
        self.jumps = checked_jumps(jumps, self.model)
        self.mean = self._checked_means(mean)
        self.advection = self._checked_advection(advection)
        self.implicit = schemes.checked_implicit(implicit)
        self.exact = self.checked_exact(exact)
        self._lowered, self._known = lower(self), KnownSolution.of(self) if self.exact else None
        self.model, self.mesh = model, mesh  # so that a change to the user's own objects is seen
        self._checked = self._contents() if model._is_as_checked() and mesh._is_as_checked() else []

    def _rebuilt(self) -> Problem:
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        for name in self._parts:
            if isinstance(arguments[name], Changeable):
                arguments[name] = arguments[name].snapshot()
        if isinstance(model := arguments["model"], Model):  # a field may have lost its transport
            diffusing = terms_of(model)[Role.DIFFUSIVITY]
            if isinstance(means := self.mean, Mapping):
                usual = "arithmetic", schemes.DEFAULT_MEAN
                kept = (f for f in means if f in diffusing or means[f] not in usual)
                arguments["mean"] = {field: means[field] for field in kept}
            if isinstance(pairs := self.boundary, Mapping):
                arguments["boundary"] = {
                    field: pair
                    for field, pair in pairs.items()
                    if not (isinstance(pair, tuple | dict) and is_default(pair))
                }
        if self._known and self._known.exact == self.exact:  # it may no longer hold
            del arguments["exact"]
            return self._pass_exact(Problem(**arguments))
        return Problem(**arguments)

    def _copy(self, **changes: object) -> Problem:
        if self.options:
            changes["options"] = detached(self.options)
        return super()._copy(**changes)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_lowered": None}  # quicker to make again than to send

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if self._checked:
            self._lowered = self._rebuilt()._lowered

    @property
    def parameter_profiles(self) -> dict[str, Profile]:
        """Each parameter that does not change in a run, as a function of position on the mesh."""
        return {n: p for n, p in lowered(self).profiles.items() if n in self.model.parameters}

    @property
    def _coordinates(self) -> tuple[str, ...]:
        return COORDINATES[: len(self.mesh.axes)]

    def _check_dimensions(self) -> None:
        """Refuse a model or a condition that is written for another number of coordinates."""
        model, on_grid = self.model, is_planar(self.mesh)
        if on_grid and "y" in (*unknowns_of(model), *model.parameters):
            raise InputError("on a Grid, 'y' is a coordinate; give the model's y another name")
        texts = [(f"parameters.{n}", text) for n, text in definitions_of(model).texts.items()]
        for kind in KINDS:
            for field, text in getattr(model, kind.name).items():
                texts.append((place := f"{kind.name}.{field}", text))
                if isinstance(text, str) and on_grid and kind.role in ON_FACES:
                    raise InputError(f"{place}: on a Grid, give a pair (along x, along y)")
                if not (isinstance(text, str) or on_grid):
                    raise InputError(f"{place} is a pair (along x, along y), so it needs a Grid")
        for field, side, end in conditions_in(self.boundary):
            given = (text for text in coefficients_of(end).values() if isinstance(text, str))
            texts += [(f"boundary.{field}.{side}", text) for text in given]
        of_the_plane = names_of_the_plane(model)
        for place, text in () if on_grid else texts:
            if found := of_the_plane & names_in(text):
                raise InputError(
                    f"{place} uses {min(found)}, so it needs a Grid in place of a Mesh"
                )

    def _checked_initial(self, initial: object) -> dict[str, Profile | float]:
        given, profiles = checks.mapping(initial, "initial", unknowns_of(self.model)), {}
        for field in unknowns_of(self.model):
            if field not in given:
                what = "lumped unknown" if field in self.model.lumped else "field"
                raise InputError(f"no initial condition is given for the {what} {field!r}")
            with located(f"initial.{field}"):
                profiles[field] = start = as_profile(given[field], self.model.parameters)
                if isinstance(start, Formula):
                    _checked_formula(self.model, start.text, self._coordinates)
        return profiles

    def _refuse_cell_values(self) -> None:
        given: dict[str, Mapping[str, object]] = {
            "parameters": self.model.parameters,
            "initial": self.initial,
        }
        for place, profiles in given.items() if isinstance(self.mesh, Domain) else ():
            for name in (name for name, one in profiles.items() if isinstance(one, CellValues)):
                raise InputError(
                    f"{place}.{name} has a value for each cell, but a Domain has no cells. Give it "
                    "as an expression, a Table or a Raster"
                )

    def _checked_means(self, mean: object) -> dict[str, str]:
        model = self.model
        diffusivity = terms_of(model)[Role.DIFFUSIVITY]
        if _is_for_all_fields(mean):
            mean = dict.fromkeys(diffusivity, schemes.checked_mean(mean))
        elif isinstance(mean, Mapping) and set(mean) == set(model.fields):
            mean = {field: mean[field] for field in diffusivity}  # as with one name for all
        means: dict[str, str] = dict.fromkeys(diffusivity, schemes.DEFAULT_MEAN)
        for field, name in checks.mapping(mean, "mean", model.fields).items():
            if field not in diffusivity:
                raise InputError(f"mean.{field}: {field!r} does not diffuse, so it takes no mean")
            with located(f"mean.{field}"):
                means[field] = schemes.checked_mean(name)
        return means

    def _checked_advection(self, advection: object) -> str | dict[str, str]:
        if _is_for_all_fields(advection):
            return schemes.checked_advection(advection)
        terms = terms_of(self.model)
        chosen = checks.mapping(advection, "advection", _drifting(terms))
        for field, name in chosen.items():
            with located(f"advection.{field}"):
                chosen[field] = schemes.checked_advection(name)
                needs_velocity = chosen[field] in ("exponential", "upwind")
                if needs_velocity and field not in terms[Role.VELOCITY]:
                    raise InputError(
                        f"{name!r} is for a velocity. A flux takes 'central' or a limiter"
                    )
        return chosen

    def checked_exact(self, exact: object) -> dict[str, str]:
        texts = {}
        for field, value in checks.mapping(exact, "exact", unknowns_of(self.model)).items():
            with located(f"exact.{field}"):
                variables = ("t",) if field in self.model.lumped else (*self._coordinates, "t")
                text = _checked_formula(self.model._current(), value, variables)
                texts[field] = value if isinstance(value, ForAllParameters) else text
        return texts

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed.

        It takes the arguments of `Problem`, and also ``parameters``. A dict given for
        ``parameters``, ``initial``, ``mean``, ``advection`` or ``boundary`` changes only the names
        that it holds. A new ``method`` keeps the options that it supports.

        The ``exact`` solution is dropped if it may no longer hold. It survives a new value of a
        parameter only if it is written in terms of that parameter, or comes from `manufacture`.
        """
        new_values = checks.mapping(changes.pop("parameters", None), "parameters")
        if not changes and (result := self._with_numbers(new_values)):
            return result
        checks.mapping(changes, "replace", (*_ARGUMENTS, "parameters"))
        arguments = {name: getattr(self, name) for name in _ARGUMENTS} | changes
        if isinstance(model := arguments["model"], Model):
            arguments["model"] = model.with_parameters(new_values) if new_values else model
            arguments |= self._merged_by_field(changes, arguments["model"]._current())
        if "method" in changes and "options" not in changes:
            arguments["options"] = self._options_for(changes["method"])
        if "exact" in changes:
            return Problem(**arguments)
        arguments["exact"] = None
        result = Problem(**arguments)
        may_hold = changes.keys().isdisjoint({"model", "initial", "boundary", "membranes", "jumps"})
        return self._pass_exact(result) if may_hold else result

    def _merged_by_field(self, changes: dict[str, Any], model: Model) -> dict[str, Any]:
        """Return the arguments that are dicts by field, with the old entries that still apply."""
        mobile, merged = transported(terms := terms_of(model)), {}
        new = changes.get("boundary") if self.boundary == PERIODIC else None
        if new and isinstance(new, Mapping) and (rest := [f for f in mobile if f not in new]):
            raise InputError(
                f"boundary: all fields are periodic, or none. Give {rest[0]!r} boundary conditions "
                "too, with None for no flux"
            )
        for name, fields in (
            ("initial", unknowns_of(model)),
            ("mean", terms[Role.DIFFUSIVITY]),
            ("advection", _drifting(terms)),
            ("boundary", [f for f in model.fields if f in mobile or drivers_of(model, f)]),
        ):
            if isinstance(changes.get(name, old := getattr(self, name)), Mapping):
                if not isinstance(old, Mapping):
                    old = _by_field(old, terms) if name == "advection" else {}
                kept = {f: value for f, value in old.items() if f in fields}
                axes = getattr(changes.get("mesh", self.mesh), "axes", ())
                if name == "boundary" and len(axes) > 1:
                    kept = {f: {"x": v} if type(v) is tuple else v for f, v in kept.items()}
                merged[name] = {**kept, **changes.get(name, {})}
        return merged

    def _with_numbers(self, new: Mapping[str, object]) -> Problem | None:
        """Return a copy that shares the lowered structure, or None unless only numbers change."""
        is_plain = type(self) is Problem and type(self.model) is Model  # a subclass may hold more
        old = self.model.parameters if is_plain and self._is_as_checked() else {}
        if not new or not all(type(old.get(n)) is float and _is_number(new[n]) for n in new):
            return None
        numbers = {name: checks.number(value, name) for name, value in new.items()}
        if not (lowered := self._lowered.with_numbers(numbers, self.initial)):
            return None
        model = self.model._copy(parameters=old | numbers)
        return self._pass_exact(self._copy(model=model, exact={}, _known=None, _lowered=lowered))

    def _options_for(self, method: object) -> dict[str, object]:
        from gg_mol.integration.registry import options_for

        return options_for(method, self.options, is_planar(self.mesh))

    def _pass_exact(self, other: Problem) -> Problem:
        """Give a new problem this one's exact solution, if that holds for it too."""
        if not self.exact:
            return other
        if not (known := self._known) or known.exact != self.exact:  # given anew, in place
            known = KnownSolution.of(self._current())
        if known.holds_for(other):
            other.exact = dict(self.exact)
            other._known = KnownSolution.of(other)
            other._checked = other._checked and other._contents()
        return other

    def __repr__(self) -> str:
        fields = ", ".join(self.model.fields)
        return f"Problem({self.name!r}, fields {fields}, {self.mesh}, t_span={self.t_span})"


class ForAllParameters(str):
    """An exact solution that holds whatever the numeric parameters are, as a manufactured one."""


class KnownSolution(NamedTuple):
    """An `exact` solution, and what it was given for."""

    exact: dict[str, str]
    setting: list[object]  # the equations, the conditions, the initial time and the domain
    parameters: dict[str, object]

    @classmethod
    def of(cls, problem: Problem) -> KnownSolution:
        mesh, model = problem.mesh.snapshot(), problem.model.snapshot()
        equations = [terms_by_kind(model), problem.initial, problem.boundary]
        equations += [problem.membranes, problem.jumps]
        domain = [along.span for along in mesh.axes], mesh.geometry, getattr(mesh, "periodic", ())
        setting = detached([*equations, problem.t_span[0], domain, inside_of(mesh)])
        return cls(dict(problem.exact), setting, dict(model.parameters))

    def holds_for(self, other: Problem) -> bool:
        """Say whether this solves another problem, which may differ in numbers that it names."""
        _, setting, new = KnownSolution.of(other)
        if setting != self.setting or new.keys() != (old := self.parameters).keys():
            return False
        changed = {name for name in old if old[name] is not new[name]}
        if any(not type(old[n]) is type(new[n]) is float for n in changed):
            return False
        named = set().union(*map(names_in, self.exact.values()))
        definitions = definitions_of(other.model.snapshot())
        for name in reversed(definitions.order):
            named |= names_in(definitions.texts[name]) if name in named else set()
        is_general = all(isinstance(text, ForAllParameters) for text in self.exact.values())
        return is_general or all(name in named or old[name] == new[name] for name in changed)


def lowered(problem: Problem) -> Lowered:
    """Return the lowered form of a problem. It is made anew only after a change in place."""
    return problem._current()._lowered


def unlimited_velocities(problem: Problem) -> dict[str, Transport]:
    """Return the transport of each field that a velocity carries without a limiter."""
    structure, fields = lowered(problem).structure, problem.model.fields
    found = {fields[one.field]: one for one in structure.equations.transports}
    return {f: found[f] for f, name in structure.advections.items() if name in schemes.UNLIMITED}


def on_cells(problem: Problem, mesh: MeshOrGrid) -> Problem:
    """Return a problem's PDE on a mesh, with the schemes that are most accurate once it is fine.

    Exponential fitting is of first order until the cells resolve D/v, however smooth the solution.
    It is kept only for a diffusivity that changes, and so may vanish.
    """
    advections = {}
    for field, one in unlimited_velocities(problem).items():
        if one.diffuses:
            advections[field] = "central" if one.diffusivity is None else "exponential"
        else:  # of third order, and it damps the sawtooth that an outflow leaves in central ones
            advections[field] = "(2 + r)/3"
    changes: dict[str, object] = {"advection": advections} if advections else {}
    jumps, given = [np.array(along.pinned) for along in mesh.axes], problem.model.parameters
    changes["parameters"] = {
        name: Located(one, jumps)
        for name, one in given.items()
        if isinstance(one, Profile) and is_users_code(one)
    }
    return problem.replace(mesh=mesh, mean=schemes.DEFAULT_MEAN, exact=None, **changes)


def moved(
    problem: Problem,
    mesh: MeshOrGrid,
    t_span: tuple[float, float] | None = None,
    initial: Mapping[str, Profile | float] | None = None,
) -> Problem:
    """Return a result of `on_cells` on another mesh with the same breaks, quickly.

    It may go on over a later `t_span`, from the `initial` state that a run has reached.
    """
    found, changes = problem._lowered, dict[str, Any](mesh=mesh, t_span=t_span or problem.t_span)
    changes |= {"initial": initial} if initial else {}
    if initial and problem.jumps:
        changes["jumps"] = jumps_after(changes["t_span"][0], found)
    elif shared := found.on(mesh, changes["t_span"], initial):
        return problem._copy(**changes, _lowered=shared)
    return problem.replace(**changes)


def lowered_snapshot(problem: Problem) -> tuple[Lowered, Problem]:
    """Return the lowered form and a snapshot, for the price of one check."""
    current = problem._current()
    return current._lowered, current._copy()


def _is_for_all_fields(choice: object) -> bool:
    return isinstance(choice, str) or is_symbolic(choice) or callable(choice)


def _drifting(terms: Terms) -> list[str]:
    return [field for field in transported(terms) if drifts(terms, field)]


def _by_field(scheme: str, terms: Terms) -> dict[str, str]:
    """Turn one scheme of advection for all fields into the equivalent dict by field."""
    if isinstance(scheme, schemes.Default):
        return {}
    central = dict.fromkeys(terms[Role.FLUX], "central")
    return central | dict.fromkeys(
        terms[Role.VELOCITY] if scheme in schemes.UNLIMITED else _drifting(terms), scheme
    )


def _is_number(value: object) -> bool:
    return isinstance(value, (float, int)) and type(value) is not bool and abs(value) < 1e308


def _checked_formula(model: Model, expression: object, variables: tuple[str, ...]) -> str:
    """Return as text an expression in `variables` and the parameters that use no field."""
    text = checked_text(expression, (*variables, *model.parameters))
    moving = definitions_of(model).moving
    for name in sorted(names_in(text) & moving.keys()):
        if names_of(moving[name]) - {*variables, "t", *model.parameters}:
            raise InputError(f"the parameter {name!r} uses the fields, so it cannot be used here")
    return text
