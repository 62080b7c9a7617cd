"""Steps that stand for a Python callable, which hides its jumps and fits in no file."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula, Pixels, Profile, is_users_code
from gg_mol.description.functions.shapes import Table
from gg_mol.description.grid import Domain
from gg_mol.description.mesh import Mesh
from gg_mol.expressions.parser import parse
from gg_mol.expressions.trees import Tree, names_of

_STEPS, _STEPS_IN_PLANE = 8192, 256  # along an axis, at least
_LINES = 16  # on which straight jumps are looked for in the plane


def sampled(profile: Profile, domain: Domain) -> Profile:
    """Return a profile's values on fine steps, cut at the faces, the centres and its jumps."""
    x, *others = domain.axes
    if not others or "y" not in profile.coordinates:
        edges = _edges(x, _STEPS, _jumps(lambda at, _: profile(at), x, np.zeros(1)))
        values = profile((edges[:-1] + edges[1:]) / 2)
        return Table(edges, np.append(values, values[-1]), steps=True)
    (y,) = others
    cuts = []
    for along, across, function in ((x, y, profile), (y, x, profile.transposed())):
        lines = np.interp((np.arange(_LINES) + 0.5) / _LINES, (0, 1), across.span)
        cuts.append(_edges(along, _STEPS_IN_PLANE, _jumps(function, along, lines)))
    middles = [(edges[:-1] + edges[1:]) / 2 for edges in cuts]
    return Pixels(profile(middles[0][:, None], middles[1]), *cuts)


def with_sampled_callables(
    tree: Tree, given: Mapping[str, Profile], domain: Domain
) -> dict[str, Profile]:
    """Return the profiles that a tree uses, with each callable in them `sampled`."""
    found = {name: given[name] for name in names_of(tree) & given.keys()}
    for name, one in found.items():
        if isinstance(one, Formula):
            found[name] = Formula(one.text, with_sampled_callables(parse(one.text), given, domain))
        elif is_users_code(one):
            found[name] = sampled(one, domain)
    return found


def _edges(mesh: Mesh, least: int, jumps: Array) -> Array:
    each = 2 * -(-least // (2 * mesh.cells))
    edges = np.interp(np.arange(each * mesh.cells + 1) / each, range(mesh.cells + 1), mesh.edges)
    hairs = 4e-9 * mesh.widths[[0, -1]] * (1, -1)  # for the values on the boundaries
    return np.unique(np.r_[edges, mesh.span + hairs, jumps])


def _jumps(function: Callable[[Array, Array], Array], mesh: Mesh, lines: Array) -> Array:
    """Locate by bisection the jumps on one line, or those that at least two lines share."""
    points = _edges(mesh, _STEPS // min(len(lines), 4), np.empty(0))[1:-1]
    values = function(*np.broadcast_arrays(points, lines[:, None]))
    changes = np.abs(np.diff(values))
    around = np.pad(changes, ((0, 0), (1, 1)), "reflect")
    least = 2 * np.minimum(around[:, :-2], around[:, 2:]) + 1e-9 * np.abs(values[:, 1:])
    line, step = np.nonzero(changes > least)
    ends, at_ends = points[[step, step + 1]], values[line, [step, step + 1]]
    for _ in range(52):
        is_jump = np.abs(at_ends[1] - at_ends[0]) > changes[line, step] / 2
        line, step = line[is_jump], step[is_jump]
        ends, at_ends = ends[:, is_jump], at_ends[:, is_jump]
        if not line.size:
            break
        value = function(middle := ends.mean(axis=0), lines[line])
        nearer = np.abs(value - at_ends).argmin(axis=0), np.arange(len(line))
        ends[nearer], at_ends[nearer] = middle, value
    places, counts = np.unique(ends[1], return_counts=True)
    return places[counts >= min(len(lines), 2)]
