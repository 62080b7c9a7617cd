"""A copy of a problem or a system behaves as one that was built afresh."""

import copy
import pickle

import numpy as np
import pytest

import gg_mol as gg
from tests.support import rod


def stored(problem, folder):
    return gg.load(gg.solve(problem, t_eval=[problem.t_span[1]]).save(folder / "copy.nc")).problem


COPIES = {
    "stored": stored,
    "pickled": lambda problem, _: pickle.loads(pickle.dumps(problem)),
    "deep": lambda problem, _: copy.deepcopy(problem),
    "replaced": lambda problem, _: problem.replace(name="twin"),
    "snapshot": lambda problem, _: problem.snapshot(),
}


def drawn(rng):
    ends = [None, gg.Neumann(0), gg.Flux(0), gg.Dirichlet("k*t"), gg.Flux("k - u")]
    model = gg.Model({"u": "-k*u", "v": "u"}, {"u": "1 + x", "v": 1}, {"k": 2})
    boundary = {f: tuple(ends[i] for i in rng.integers(5, size=2)) for f in "uv"}
    mean = str(rng.choice(["arithmetic", "harmonic"]))
    start = {"u": "k*x", "v": 1}
    problem = gg.Problem(model, gg.Mesh.graded(0, 1, 5, 2), start, (0, 0.1), mean, boundary)
    return gg.manufacture(problem, {"u": "1 + t*x", "v": "x"}) if rng.random() < 0.5 else problem


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("how", COPIES)
def test_a_copy_changes_as_its_original_does(how, seed, tmp_path):
    problem = drawn(np.random.default_rng(seed))
    twin, model = COPIES[how](problem, tmp_path), problem.model
    drifting = gg.Model(model.reaction, model.diffusivity, model.parameters, velocity={"v": 3})
    for change in ({}, {"parameters": {"k": 3}}, {"model": drifting}, {"t_span": (0, 1)}):
        ours, theirs = problem.replace(**change), twin.replace(**change)
        a, b = gg.discretize(ours), gg.discretize(theirs)
        assert np.array_equal(a.rhs(0.05, a.y0), b.rhs(0.05, b.y0))
        assert ours.exact == theirs.exact


def test_a_closed_boundary_stays_closed_in_a_file(tmp_path):
    problem = stored(rod("x^3"), tmp_path).replace(model=gg.Model({}, {"u": 1}, velocity={"u": 2}))
    assert gg.solve(problem).integral("u") == pytest.approx(0.25)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_part_of_a_system_stays_that_part(again):
    system = gg.discretize(rod("x^2", reaction="1 + u"))
    for part in (system, *system.parts, system.alone(1)):
        twin = again(part)
        assert np.array_equal(twin.rhs(0, system.y0), part.rhs(0, system.y0))
        assert (twin.parts is None) == (part.parts is None)


def test_all_fields_are_periodic_or_none():
    model, mesh = gg.Model({}, {"u": 1, "v": 1}), gg.Mesh.uniform(0, 1, 5)
    problem = gg.Problem(model, mesh, {"u": 0, "v": 0}, (0, 1), boundary="periodic")
    with pytest.raises(gg.InputError, match=r"periodic, or none. Give 'v'"):
        problem.replace(boundary={"u": gg.Dirichlet(0)})
    assert problem.replace(boundary={"u": gg.Dirichlet(0), "v": None}).boundary["v"][0].is_closed


@pytest.mark.parametrize(
    ("change", "holds"),
    [
        (lambda p: p.model.parameters.update(k=3), False),
        (lambda p: p.model.parameters.update(a=3), True),
        (lambda p: p.model.reaction.update(u="-u"), False),
        (lambda p: p.initial.update(u=7), False),
        (lambda p: setattr(p, "t_span", (1, 2)), False),
        (lambda p: setattr(p, "t_span", (0, 2)), True),
        (lambda p: (p.model.parameters.update(k=3), p.exact.update(u="a*exp(-3*t)")), True),
    ],
)
def test_a_change_in_place_drops_an_exact_solution_as_replace_does(change, holds):
    problem = rod("a", reaction="-k*u", parameters={"k": 2, "a": 1})
    change(problem := problem.replace(exact={"u": "a*exp(-2*t)"}))
    assert bool(problem.snapshot().exact) == holds
    assert bool(problem.replace(mesh=problem.mesh.resized(7)).exact) == holds
