"""A model with its mesh, start, ends and time span."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gg_mol import checks
from gg_mol.description import boundary as ends
from gg_mol.description.changes import Changeable
from gg_mol.description.functions.profiles import Constant, Formula, Profile, as_profile, placed
from gg_mol.description.functions.series import Series, check_cover
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model, movers_of
from gg_mol.errors import InputError, located
from gg_mol.expressions.definitions import definitions_of
from gg_mol.expressions.text import Expression, checked_text, names_in
from gg_mol.expressions.trees import names_of

MEANS = ("arithmetic", "harmonic", "integral")
ADVECTIONS = ("exponential", "central", "upwind")
_ARGUMENTS = (
    *("model", "mesh", "initial", "t_span", "mean", "boundary"),
    *("advection", "exact", "name", "method", "options"),
)


class ForAllParameters(str):
    """An exact solution that holds whatever the numeric parameters are, as a manufactured one."""


class Problem(Changeable):
    """All that `solve` needs, short of a method.

    Parameters
    ----------
    model : Model
    mesh : Mesh
    initial : dict of str to profile
        The start of every field; for an algebraic one, a guess. Expressions may use `x` and the
        parameters.
    t_span : (float, float)
    mean : str or dict of str to str
        How a face gets its diffusivity: "arithmetic" (where unsaid), "harmonic" or "integral".
    boundary : dict of str to (condition, condition), or "periodic", optional
        The left and right end of each field that moves, or one condition for both. An end that
        is None or left out is closed.
    advection : str or dict of str to str
        How a velocity carries a field: "exponential" (where unsaid), "central" or "upwind".
    exact : dict of str to expression, optional
        A known solution in `x`, `t` and the parameters, which studies then measure against.
    name : str
        A title for tables and plots.
    method : str, optional
        The method that `solve` uses when it is given none.
    options : dict, optional
        Default options of `solve` for that method; `restarts` holds for every method.

    Notes
    -----
    A change in place, to the problem or to its model or mesh, takes effect at the next use. A
    result holds a `snapshot`, so it goes on describing what was solved.
    """

    _parts = ("model", "mesh")

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        initial: Mapping[str, Any],
        t_span: tuple[float, float],
        mean: str | Mapping[str, str] = "arithmetic",
        boundary: Any = None,
        *,
        advection: str | Mapping[str, str] = "exponential",
        exact: Mapping[str, Expression] | None = None,
        name: str = "",
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        for what, value, kind in (
            ("model", model, Model),
            ("mesh", mesh, Mesh),
            ("name", name, str),
        ):
            if not isinstance(value, kind):
                raise InputError(f"{what} must be a {kind.__name__}, not {checks.quoted(value)}")
        if not isinstance(method, str | None):
            raise InputError(f"method must be the name of a method, not {checks.quoted(method)}")
        self.model, self.mesh = model.snapshot(), mesh.snapshot()
        self.name, self.method = name, method
        self.options = checks.mapping(options, "options")
        self.t_span = checks.interval(t_span, "t_span")
        self.boundary = ends.checked_ends(boundary, self.model, self.mesh)
        self._profiles = self._placed_parameters()
        for place, series in series_of(self).items():
            with located(place if "." in place else f"parameters.{place}"):
                check_cover(series, self.t_span)
        self.initial = self._checked_initial(initial)
        self.mean = self._checked_means(mean)
        self.advection = self._checked_advection(advection)
        self.exact = self.checked_exact(exact)
        self.model, self.mesh = model, mesh  # so that a change to the user's own objects is seen
        self._note_checked()

    def _rebuilt(self) -> Problem:
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        for name in self._parts:
            if isinstance(arguments[name], Changeable):
                arguments[name] = arguments[name].snapshot()
        if isinstance(model := arguments["model"], Model):  # a field may have ceased to move
            if isinstance(means := self.mean, Mapping):
                kept = (f for f in means if f in model.diffusivity or means[f] != "arithmetic")
                arguments["mean"] = {field: means[field] for field in kept}
            if isinstance(pairs := self.boundary, Mapping):
                arguments["boundary"] = {
                    field: pair
                    for field, pair in pairs.items()
                    if not (isinstance(pair, tuple) and all(map(ends.is_unsaid, pair)))
                }
        return Problem(**arguments)

    @property
    def parameter_profiles(self) -> dict[str, Profile]:
        """Each parameter that does not change in a run, as a function of x on the mesh."""
        return (self if self._is_as_checked() else self._rebuilt())._profiles

    def _placed_parameters(self) -> dict[str, Profile]:
        parameters, is_periodic = self.model.parameters, self.boundary == ends.PERIODIC
        definitions, profiles = definitions_of(parameters, self.model.fields), dict[str, Profile]()
        for name in (*(n for n in parameters if n not in definitions.order), *definitions.order):
            if not (isinstance(value := parameters[name], Series) or name in definitions.moving):
                with located(f"parameters.{name}"):
                    profiles[name] = placed(value, self.mesh, profiles, is_periodic)
        return profiles

    def _checked_initial(self, initial: Any) -> dict[str, Profile | float]:
        given = checks.mapping(initial, "initial", self.model.fields)
        profiles, at_start = {}, profiles_at(self, self.t_span[0])
        for field in self.model.fields:
            if field not in given:
                raise InputError(f"initial has no value for the field {field!r}")
            with located(f"initial.{field}"):
                profiles[field] = start = as_profile(given[field], self.model.parameters)
                if isinstance(start, Formula):
                    self._checked_formula(start.text, ("x",))
                placed(start, self.mesh, at_start)
        return profiles

    def _checked_means(self, mean: Any) -> dict[str, str]:
        diffusivity = self.model.diffusivity
        if isinstance(mean, str):
            mean = dict.fromkeys(diffusivity, checks.word(mean, MEANS, "mean"))
        elif isinstance(mean, Mapping) and set(mean) == set(self.model.fields):
            mean = {field: mean[field] for field in diffusivity}  # as with one name for all
        means = dict.fromkeys(diffusivity, "arithmetic")
        for field, name in checks.mapping(mean, "mean", self.model.fields).items():
            if field not in diffusivity:
                raise InputError(f"mean.{field}: {field!r} does not diffuse, so it takes no mean")
            with located(f"mean.{field}"):
                means[field] = checks.word(name, MEANS, "mean")
            if means[field] == "integral" and (
                moving := names_in(diffusivity[field]) - {"x", *self._profiles}
            ):
                raise InputError(
                    f"mean.{field}: 'integral' needs a diffusivity that depends on x alone, but "
                    f"this one depends on {', '.join(sorted(moving))}. Choose the mean per field"
                )
        return means

    def _checked_advection(self, advection: Any) -> str | dict[str, str]:
        if isinstance(advection, str):
            return checks.word(advection, ADVECTIONS, "advection")
        schemes = checks.mapping(advection, "advection", self.model.velocity)
        for field, name in schemes.items():
            with located(f"advection.{field}"):
                schemes[field] = checks.word(name, ADVECTIONS, "advection")
        return schemes

    def checked_exact(self, exact: Any) -> dict[str, str]:
        """Return the expressions of a known solution of this problem as text."""
        texts = {}
        for field, value in checks.mapping(exact, "exact", self.model.fields).items():
            with located(f"exact.{field}"):
                text = self._checked_formula(value, ("x", "t"))
                texts[field] = value if isinstance(value, ForAllParameters) else text
        return texts

    def _checked_formula(self, expression: Any, variables: tuple[str, ...]) -> str:
        """Return as text an expression in `variables` and the parameters that use no field."""
        model = self.model
        text = checked_text(expression, (*variables, *model.parameters))
        moving = definitions_of(model.parameters, model.fields).moving
        for name in sorted(names_in(text) & moving.keys()):
            if names_of(moving[name]) - {"x", "t", *model.parameters}:
                raise InputError(f"the parameter {name!r} uses the fields, so it cannot stand here")
        return text

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed.

        Besides the arguments of `Problem`, this takes `parameters`. Dicts given for `parameters`,
        `initial`, `mean`, `advection` and `boundary` change only the names that they hold. The
        `exact` solution is dropped when a change makes it the solution of another problem, as that
        of a parameter which it does not name. A new `method` keeps the options that it can honour.
        """
        checks.mapping(changes, "replace", (*_ARGUMENTS, "parameters"))
        new_values = checks.mapping(changes.pop("parameters", None), "parameters")
        arguments = {name: getattr(self, name) for name in _ARGUMENTS} | changes
        if isinstance(model := arguments["model"], Model):
            arguments["model"] = model.with_parameters(new_values) if new_values else model
            for name, fields in (
                ("initial", model.reaction),
                ("mean", model.diffusivity),
                ("advection", model.velocity),
                ("boundary", movers_of(model)),
            ):
                if isinstance(arguments[name], Mapping):
                    if not isinstance(old := getattr(self, name), Mapping):
                        old = dict.fromkeys(fields, old) if name == "advection" else {}
                    kept = {f: value for f, value in old.items() if f in fields}
                    arguments[name] = {**kept, **changes.get(name, {})}
        if "method" in changes and "options" not in changes:
            arguments["options"] = self._options_for(changes["method"])
        if "exact" in changes:
            return Problem(**arguments)
        arguments["exact"] = None
        result = Problem(**arguments)
        if not changes.keys() & {"model", "initial", "boundary"} and self._shares_exact(result):
            result.exact = dict(self.exact)
            result._note_checked()
        return result

    def _options_for(self, method: Any) -> dict[str, Any]:
        from gg_mol.integration.registry import options_for

        return options_for(method, self.options)

    def _shares_exact(self, other: Problem) -> bool:
        """Say whether a solution written in x, t and the numeric parameters carries over."""
        old, new = self.model.parameters, other.model.parameters
        changed = {name for name in old if old[name] is not new[name]}
        if not self.exact or any(not type(old[n]) is type(new[n]) is float for n in changed):
            return False
        named = set().union(*map(names_in, self.exact.values()))
        for name in reversed(definitions_of(old, self.model.fields).order):
            named |= names_in(str(getattr(old[name], "text", 0))) if name in named else set()
        is_general = all(isinstance(text, ForAllParameters) for text in self.exact.values())
        return (
            (self.t_span[0], self.mesh.span) == (other.t_span[0], other.mesh.span)
            and self.mesh.geometry == other.mesh.geometry
            and (is_general or all(name in named or old[name] == new[name] for name in changed))
        )

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        fields = ", ".join(self.model.fields)
        return f"Problem({self.name!r}, fields {fields}, {self.mesh}, t_span={self.t_span})"


def advection_of(problem: Problem) -> dict[str, str]:
    """Return the scheme of each field that has a velocity."""
    if isinstance(problem.advection, str):
        return dict.fromkeys(problem.model.velocity, problem.advection)
    return dict.fromkeys(problem.model.velocity, ADVECTIONS[0]) | problem.advection


def series_of(problem: Problem) -> dict[str, Series]:
    """Return each Series by its name; one that stands in an end is named for its place."""
    found = dict(problem.model.parameters)
    for field, pair in ends.pairs_in(problem.boundary).items():
        for side, end in enumerate(pair):
            for name, value in ends.coefficients_of(end).items():
                if isinstance(value, Series):
                    found[place_of(field, side, name)] = value
    return {name: value for name, value in found.items() if isinstance(value, Series)}


def place_of(field: str, side: int, coefficient: str) -> str:
    """Name a coefficient of an end."""
    return f"boundary.{field}.{ends.SIDES[side]}.{coefficient}"


def profiles_of(problem: Problem) -> dict[str, Profile]:
    """Return the `parameter_profiles` of a snapshot, which needs no check for changes."""
    return problem._profiles


def profiles_at(problem: Problem, t: float) -> dict[str, Profile]:
    """Return t, and each parameter that uses no field, as functions of x at one time.

    The problem must be a snapshot.
    """
    parameters = problem.model.parameters
    given: dict[str, Profile] = {**problem._profiles, "t": Constant(t)}
    given |= {n: Constant(float(p(t))) for n, p in parameters.items() if isinstance(p, Series)}
    for name in definitions_of(parameters, problem.model.fields).moving:
        formula: Any = parameters[name]
        if names_in(formula.text) <= {"x", *given}:
            given[name] = Formula(formula.text, given)
    return given
