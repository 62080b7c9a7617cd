"""A model with its mesh, start, ends and time span."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gg_mol import checks
from gg_mol.description.boundary import SIDES, ZERO_FLUX, Robin
from gg_mol.description.changes import Changeable
from gg_mol.description.expressions import Expression, checked_text, names_in
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model
from gg_mol.description.profiles import Constant, Profile, as_profile, placed
from gg_mol.errors import InputError, located

MEANS = ("arithmetic", "harmonic", "integral")
_ARGUMENTS = (
    *("model", "mesh", "initial", "t_span", "mean", "boundary"),
    *("exact", "name", "method", "options"),
)


class Problem(Changeable):
    """All that `solve` needs, short of a method.

    Parameters
    ----------
    model : Model
    mesh : Mesh
    initial : dict of str to profile
        The start of every field. Expressions may use `x` and the parameters.
    t_span : (float, float)
    mean : str or dict of str to str
        How a face gets its diffusivity: "arithmetic" (where unsaid), "harmonic" or "integral".
    boundary : dict of str to (condition, condition), optional
        The left and right end of a field that diffuses; zero flux where unsaid.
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
        boundary: Mapping[str, tuple[Robin, Robin]] | None = None,
        *,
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
        self._profiles = self._placed_parameters()
        self.initial = self._checked_initial(initial)
        self.mean = self._checked_means(mean)
        self.boundary = self._checked_ends(boundary)
        self.exact = self.checked_exact(exact)
        self.model, self.mesh = model, mesh  # so that a change to the user's own objects is seen
        self._note_checked()

    def _rebuilt(self) -> Problem:
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        for name in self._parts:
            if isinstance(arguments[name], Changeable):
                arguments[name] = arguments[name].snapshot()
        diffusing = getattr(self.model, "diffusivity", None) or ()
        for name, unsaid in (("mean", "arithmetic"), ("boundary", (ZERO_FLUX, ZERO_FLUX))):
            if isinstance(given := arguments[name], Mapping):  # a field may have ceased to diffuse
                arguments[name] = {f: v for f, v in given.items() if f in diffusing or v != unsaid}
        return Problem(**arguments)

    @property
    def parameter_profiles(self) -> dict[str, Profile]:
        """Each parameter as a function of x on the mesh."""
        return (self if self._is_as_checked() else self._rebuilt())._profiles

    def _placed_parameters(self) -> dict[str, Profile]:
        parameters = self.model.parameters
        numbers = {n: Constant(v) for n, v in parameters.items() if not isinstance(v, Profile)}
        profiles = {}
        for name, value in parameters.items():
            with located(f"parameters.{name}"):
                profiles[name] = placed(value, self.mesh, numbers)
        return profiles

    def _checked_initial(self, initial: Any) -> dict[str, Profile | float]:
        given = checks.mapping(initial, "initial", self.model.fields)
        profiles = {}
        for field in self.model.fields:
            if field not in given:
                raise InputError(f"initial has no value for the field {field!r}")
            with located(f"initial.{field}"):
                profiles[field] = as_profile(given[field])
                placed(profiles[field], self.mesh, self._profiles)
        return profiles

    def _checked_means(self, mean: Any) -> dict[str, str]:
        diffusivity = self.model.diffusivity
        if isinstance(mean, str):
            mean = dict.fromkeys(diffusivity, checks.choice(mean, MEANS, "mean"))
        elif isinstance(mean, Mapping) and set(mean) == set(self.model.fields):
            mean = {field: mean[field] for field in diffusivity}  # as with one name for all
        means = dict.fromkeys(diffusivity, "arithmetic")
        for field, name in self._of_diffusing_fields(mean, "mean").items():
            with located(f"mean.{field}"):
                means[field] = checks.choice(name, MEANS, "mean")
            moving = names_in(diffusivity[field]) & {*self.model.fields, "t"}
            if name == "integral" and moving:
                raise InputError(
                    f"mean.{field}: 'integral' needs a diffusivity that depends on x alone, but "
                    f"this one depends on {', '.join(sorted(moving))}. Choose the mean per field"
                )
        return means

    def _checked_ends(self, boundary: Any) -> dict[str, tuple[Robin, Robin]]:
        ends: dict[str, tuple[Robin, Robin]]
        ends = dict.fromkeys(self.model.diffusivity, (ZERO_FLUX, ZERO_FLUX))
        for field, pair in self._of_diffusing_fields(boundary, "boundary").items():
            is_pair = isinstance(pair, list | tuple) and len(pair) == 2
            if not is_pair or not all(isinstance(end, Robin) for end in pair):
                raise InputError(
                    f"boundary.{field} must be a pair (left, right) of Dirichlet, Neumann or "
                    f"Robin conditions, not {checks.quoted(pair)}"
                )
            for side, end in zip(SIDES, pair, strict=True):
                with located(f"boundary.{field}.{side}"):
                    checked_text(end.g, ("t", "x", *self.model.parameters))
            if self.mesh.power and self.mesh.edges[0] == 0 and not pair[0].is_closed:
                raise InputError(
                    f"boundary.{field}.left: the centre of a {self.mesh.geometry} has no area, "
                    "so its only condition is Neumann(0)"
                )
            ends[field] = (pair[0], pair[1])
        return ends

    def _of_diffusing_fields(self, values: Any, what: str) -> dict[str, Any]:
        given = checks.mapping(values, what, self.model.fields)
        for field in given:
            if field not in self.model.diffusivity:
                raise InputError(
                    f"{what}.{field}: {field!r} does not diffuse, so it takes no {what}"
                )
        return given

    def checked_exact(self, exact: Any) -> dict[str, str]:
        """Return the expressions of a known solution of this problem as text."""
        texts = {}
        for field, value in checks.mapping(exact, "exact", self.model.fields).items():
            with located(f"exact.{field}"):
                texts[field] = checked_text(value, ("x", "t", *self.model.parameters))
        return texts

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed.

        Besides the arguments of `Problem`, this takes `parameters`. Dicts given for `parameters`,
        `initial`, `mean` and `boundary` change only the names that they hold. The `exact`
        solution is dropped when a change makes it the solution of another problem. A new
        `method` keeps the options that it can honour.
        """
        checks.mapping(changes, "replace", (*_ARGUMENTS, "parameters"))
        new_values = checks.mapping(changes.pop("parameters", None), "parameters")
        arguments = {name: getattr(self, name) for name in _ARGUMENTS} | changes
        if isinstance(model := arguments["model"], Model):
            arguments["model"] = model.with_parameters(new_values) if new_values else model
            for name in ("initial", "mean", "boundary"):
                if isinstance(arguments[name], Mapping):
                    fields = model.reaction if name == "initial" else model.diffusivity
                    kept = {f: value for f, value in getattr(self, name).items() if f in fields}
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
        pairs = zip(self.model.parameters.values(), other.model.parameters.values(), strict=True)
        return (
            (self.t_span[0], self.mesh.span) == (other.t_span[0], other.mesh.span)
            and self.mesh.geometry == other.mesh.geometry
            and all(a is b or type(a) is type(b) is float for a, b in pairs)
        )

    def __repr__(self) -> str:
        fields = ", ".join(self.model.fields)
        return f"Problem({self.name!r}, fields {fields}, {self.mesh}, t_span={self.t_span})"
