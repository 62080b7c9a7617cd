"""What a run returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import MeshOrGrid, outline_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from gg_mol.description.problem import Problem
    from gg_mol.integration.contract import Integrator, MethodLike
    from gg_mol.integration.options import SolveOptions
    from gg_mol.presentation.figures import AxesLike
    from gg_mol.results.extrapolation import Extrapolation

HISTORY_ROWS = 4096  # attempted steps in one batch


@dataclass(frozen=True)
class Stats:
    """The work that a run took. A count that the solver does not report is None.

    Attributes
    ----------
    steps, rejected : int
        The accepted and the rejected steps.
    rhs : int
        Evaluations of the right-hand side or one of its parts, finite differences included.
    jacobians, factorizations : int
        Evaluations of the Jacobian, and factorizations of a matrix.
    seconds : float
        The wall time of the whole call, with any compilation.
    iterations : int
        Iterations of the linear solver on a grid, each with one cycle of multigrid.
    """

    steps: int
    rejected: int | None
    rhs: int
    jacobians: int | None
    factorizations: int | None
    seconds: float
    iterations: int = 0


@dataclass
class Origin:
    """What `Solution.resume` and studies need, but files and pickles do not keep."""

    integrator: Integrator | None = None
    is_users_method: bool = False  # a file keeps this, since it has only the method's name
    earlier: tuple[Problem, ...] = ()  # the problem of the first run, if this one was resumed
    least: Array | None = None  # each field's minimum over all steps, if a study asked for it
    work: float = 0.0  # of a run through windows, which its mesh does not show

    def __reduce__(self) -> tuple[type[Origin], tuple[()]]:
        return Origin, ()


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`: the state at each saved time.

    ``solution["u"]`` gives the cell averages of the field u, with shape (times, cells), or on a
    `Grid` (times, nx, ny). A cell outside an outline reads NaN. A lumped unknown has the shape
    (times,).

    Attributes
    ----------
    t : ndarray
        The saved times. A run that ended early has its last state as a further row.
    y : ndarray
        All unknowns, with shape (times, unknowns): cell by cell, and then the lumped ones. Here
        a cell outside an outline repeats the nearest one inside.
    stats : Stats
        The counts of steps and other work. Of several runs, they are those of the last.
    method : str
        The name of the method.
    options : dict
        The options of the run, without the output times and callables.
    fields, lumped : tuple of str
        The names of the fields, and of the lumped unknowns.
    mesh : Mesh, Grid or None
        The cells, which `solve` has chosen if the problem is on a `Domain`. None for a `System`
        of callables.
    problem : Problem or None
        A copy of what was solved. None for a `System` of callables.
    t_events, y_events : list of ndarray
        For each event, the times and states at which it happened.
    warnings : tuple of str
        The text of each `AccuracyWarning` of the run.
    status : str
        "finished", "event", "failed" or "interrupted".
    error : float, dict of str to float, or None
        A safe estimate of the largest error in any cell at any saved time; by field if ``error``
        was given so. On a `Domain` it is the whole error. On a mesh it is the error in time alone,
        and None unless `solve` was given an ``error``.
    history : pandas.DataFrame or None
        With ``history=True``, a row for each attempted step: its ``t``, its ``dt``, and whether it
        was ``accepted``. A solver of SciPy or SUNDIALS shows only its accepted steps.

    Examples
    --------
    >>> model, mesh = gg.Model(diffusivity={"u": 1}), gg.Mesh.uniform(0, 1, 20)
    >>> solution = gg.solve(gg.Problem(model, mesh, {"u": "x"}, (0, 1)), t_eval=[0, 0.5, 1])
    >>> solution["u"].shape, solution.at("u", [0, 1]).shape, solution.flux("u").shape
    ((3, 20), (3, 2), (3, 21))
    >>> solution.integral("u").round(9)
    array([0.5, 0.5, 0.5])
    """

    t: Array
    y: Array
    stats: Stats
    method: str
    options: dict[str, object]
    fields: tuple[str, ...] = ()
    mesh: MeshOrGrid | None = None
    problem: Problem | None = None
    t_events: list[Array] = field(default_factory=list)
    y_events: list[Array] = field(default_factory=list)
    warnings: tuple[str, ...] = ()
    status: str = "finished"
    error: float | dict[str, float] | None = None
    history: pd.DataFrame | None = None
    lumped: tuple[str, ...] = ()
    _extrapolation: Extrapolation | None = None  # if the problem is on a Domain

    def __post_init__(self) -> None:
        if outline := outline_of(self.mesh):  # so that no range or norm sees what is outside
            layout = layout_of(self)
            values = [layout.values(self.y, k) for k in range(layout.groups)]
            values[: layout.count] = map(outline.filled, values[: layout.count])
            vars(self).update(y=layout.joined(values))

    @property
    def x(self) -> Array | None:
        """The centres of the cells along x."""
        return self.mesh.axes[0].centres if self.mesh else None

    @property
    def centres(self) -> Array | tuple[Array, ...] | None:
        """The centres of the cells; on a Grid, the pair of those along x and along y."""
        return self.mesh.centres if self.mesh else None

    def __getitem__(self, name: str) -> Array:
        values, outline = cell_values(self, name), outline_of(self.mesh)
        return np.where(outline.has_cell, values, np.nan) if outline and values.ndim > 1 else values

    def at(self, field: str, x: ArrayLike) -> Array:
        """Return a field, or any expression in the fields, at the points `x`.

        The shape is (times, points), or (times,) for a single point. In the plane, each point is a
        pair (x, y). On a `Domain` the values are as accurate as the cell averages. On a mesh they
        are of second order, and on the boundary they are those that its condition uses. Outside an
        outline they are NaN.
        """
        from gg_mol.results.readings import at

        return at(self, field, x)

    def on(self, mesh: MeshOrGrid) -> Solution:
        """Return a solution with the averages over the cells of another mesh of the same domain.

        Integrals stay the same; with an outline, to second order. The result is read as any run on
        that mesh is, to second order.
        """
        from gg_mol.results.readings import on

        return on(self, mesh)

    def flux(self, field: str) -> Array | tuple[Array, ...]:
        """Return the flux F of a field through each face, with shape (times, faces).

        It is per unit area, and positive along x. The first and the last face are the boundaries.
        On a Grid it is a pair: along x with shape (times, nx + 1, ny), and along y with shape
        (times, nx, ny + 1). Where an outline closes some of a face, that part counts as 0.
        """
        from gg_mol.results.readings import fluxes

        return fluxes(self, field)

    def integral(self, field: str) -> Array:
        """Return the integral of a field over the domain, with shape (times,).

        `field` may also be an expression in the fields, such as the model's storage. The integral
        leaves out the factor 2 pi of a cylinder and 4 pi of a sphere.
        """
        from gg_mol.results.integrals import integral

        return integral(self, field)

    def resume(
        self,
        until: float,
        method: MethodLike | None = None,
        *,
        problem: Problem | None = None,
        **options: Unpack[SolveOptions],
    ) -> Solution:
        """Continue from the last saved state to the time `until`, and return the new part.

        The method and its options stay the same unless you give others. Another method keeps the
        options that it supports. `problem` gives new equations or boundary conditions, or those
        that a file could not hold. Its initial condition is not used.
        """
        from gg_mol.refinement.driver import resume

        return resume(self, until, method, problem, options)

    def to_xarray(self) -> xr.Dataset:
        """Return the fields as variables over (t, x), or on a Grid over (t, y, x)."""
        from gg_mol.storage.netcdf import to_dataset

        return to_dataset(self)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each time and cell, with the columns t, x, on a Grid y, and the fields.

        A lumped unknown has a column too, in which it is the same for all cells. A System from
        callables has a row for each time, and the columns t, y[0], y[1] and so on.
        """
        return to_dataframe(self)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file, atomically, that `load` and plain xarray can open."""
        from gg_mol.storage.netcdf import save

        return save(self, path)

    def plot(
        self,
        t: float | Sequence[float] | None = None,
        *,
        fields: str | Sequence[str] | None = None,
        ax: AxesLike = None,
        style: str = "screen",
    ) -> Figure:
        """Draw the fields at one or several times, by default the last. See `plots.profiles`."""
        from gg_mol.presentation.solution_plots import profiles

        return profiles(self, t, fields=fields, ax=ax, style=style)

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        return (
            f"Solution({self.method}, {self.status} at t={self.t[-1]:g} after "
            f"{self.stats.steps} steps, y of shape {self.y.shape})"
        )


def to_dataframe(solution: Solution, rows: slice = slice(None)) -> pd.DataFrame:
    import pandas as pd

    t, y = solution.t[rows], solution.y[rows]
    if solution.mesh is None:
        return pd.DataFrame({"t": t} | {f"y[{k}]": column for k, column in enumerate(y.T)})
    along = np.meshgrid(t, *(mesh.centres for mesh in solution.mesh.axes), indexing="ij")
    places = dict(zip("txy", map(np.ravel, along), strict=False))
    columns = {name: solution[name][rows].ravel() for name in solution.fields}
    columns |= {name: solution[name][rows].repeat(solution.mesh.cells) for name in solution.lumped}
    return pd.DataFrame(places | columns)


def amended(solution: Solution, **changes: Any) -> Solution:
    """Return a copy with some changes, which keeps the `Origin`."""
    vars(origin_of(result := replace(solution, **changes))).update(vars(origin_of(solution)))
    return result


def layout_of(solution: Solution) -> Layout:
    cells = solution.y.shape[1] // (len(solution.fields) or 1)
    shape = solution.mesh.shape if solution.mesh else [cells]
    return Layout(solution.fields, *shape, lumped=solution.lumped)


def cell_values(solution: Solution, name: str) -> Array:
    """Return an unknown as it is in `y`: with no NaN outside an outline."""
    names = (layout := layout_of(solution)).names
    return layout.values(solution.y, names.index(checks.choice(name, names, "field")))


def origin_of(solution: Solution) -> Origin:
    """Return the Origin of a solution, which is made at the first call and may be changed."""
    return vars(solution).setdefault("_origin", Origin())


class History:
    """The attempted steps of a run, as rows of (start, size, 1 if accepted)."""

    def __init__(self) -> None:
        self.origin = 0.0  # of the present stepper's clock
        self.buffer = np.empty((HISTORY_ROWS, 3))  # where a batch of compiled steps writes its rows
        self._blocks = [np.empty((0, 3))]

    def add(self, t: float, dt: float, accepted: bool) -> None:
        self._blocks.append(np.array([[self.origin + t, dt, accepted]]))

    def take_back(self) -> None:
        """Mark the last step as rejected."""
        self._blocks[-1][-1, 2] = 0

    def shorten(self, dt: float) -> None:
        """Record that only the part `dt` of the last step was used."""
        self._blocks[-1][-1, 1] = dt

    def collect(self, count: int) -> None:
        """Add the first `count` rows of the `buffer`."""
        self._blocks.append(self.buffer[:count] + np.array([self.origin, 0, 0]))

    def frame(self) -> pd.DataFrame:
        return history_frame(*np.concatenate(self._blocks).T)


def history_frame(t: Array, dt: Array, accepted: Array) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame({"t": t, "dt": dt, "accepted": accepted > 0})
