"""A problem is lowered once, and what it shares with its relatives never shows."""

import copy
import pickle

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.description import terms
from gg_mol.description.problem import lowered

NUMBERS = {"k": 2.0, "m": 1.0, "b": 0.5, "s": 1.0, "w": 3.0}


def built(**numbers):
    """A problem in which numbers reach every part, some through other parameters."""
    derived = {"A": "k*(1 + x)", "half": "m/2", "dose": "s*exp(-t)", "start": "cos(w*x)"}
    model = gg.Model(
        {"u": "dose - k*u", "v": "u - v"},
        {"u": "A", "v": "k"},
        NUMBERS | numbers | derived,
        velocity={"u": "w*x"},
        capacity={"v": "2*half"},
    )
    ends = {"u": (gg.Dirichlet("s"), gg.Robin(1, "b", "w")), "v": gg.Dirichlet("A")}
    start = {"u": "2 + start*dose", "v": "k"}
    return gg.Problem(model, gg.Mesh.graded(0, 1, 9, 2), start, (0, 0.5), "harmonic", ends)


def assert_alike(found, expected):
    assert found.model.parameters == expected.model.parameters
    assert (gg.solve(found).y == gg.solve(expected).y).all()


@pytest.mark.parametrize("seed", range(4))
def test_new_numbers_give_what_a_new_problem_gives(seed):
    rng, problem, numbers = np.random.default_rng(seed), built(), {}
    for _ in range(8):
        gg.solve(problem)
        name = rng.choice(list(NUMBERS))
        numbers[str(name)] = value = float(rng.choice([0, 0.5, 2] if name in "mbw" else [0.5, 2]))
        problem = problem.replace(parameters={str(name): value})
        assert_alike(problem, built(**numbers))


@pytest.mark.parametrize(("name", "is_shared"), [("s", True), ("m", False), ("b", False)])
def test_the_structure_is_shared_unless_a_number_that_decides_it_becomes_zero(name, is_shared):
    problem = built()
    structures = [lowered(problem.replace(parameters={name: v})).structure for v in (7, 0)]
    assert [one is lowered(problem).structure for one in structures] == [True, is_shared]


def test_relatives_do_not_see_each_other():
    parent = built()
    child = parent.replace(parameters={"k": 3})
    child.model.reaction["v"] = "u"
    child.initial["v"] = 0
    gg.solve(child)
    assert_alike(parent, built())
    assert_alike(parent.replace(parameters={"k": 3}), built(k=3))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_keeps_a_change_in_place_and_notices_another(copied):
    gg.solve(problem := built())
    twin = copied(problem)
    assert_alike(twin.replace(parameters={"w": 1}), built(w=1))
    twin.model.parameters["k"] = 5.0
    assert_alike(copied(twin), built(k=5))
    assert_alike(problem, built())


@pytest.mark.parametrize("bad", [float("nan"), True, 10**400, None])
def test_a_bad_number_is_refused_by_name(bad):
    with pytest.raises(gg.InputError, match=r"parameters\.k"):
        built().replace(parameters={"k": bad})


def test_a_callable_is_asked_again_at_each_solve():
    level = [1.0]
    model = gg.Model({"u": "p"}, parameters={"p": lambda x: level[0] + 0 * x})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 4), {"u": 0}, (0, 1))
    for level[0] in (1.0, 3.0):
        assert gg.solve(problem).y[-1] == pytest.approx(level[0])


def test_a_kind_of_term_needs_only_its_record(monkeypatch):
    """Here the argument `flux` stands in for a new kind: a rate of decay."""
    decay = terms.Kind("flux", terms.Role.REACTION, "-({term})*{y}")
    monkeypatch.setattr(
        terms, "KINDS", tuple(decay if k.name == "flux" else k for k in terms.KINDS)
    )
    model = gg.Model({"u": "1"}, {"u": 1}, flux={"u": "1 + 1"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 40), {"u": 0}, (0, 1))
    assert model.equations() == ["u_t = 1 + (-(1 + 1)*u) + ((1.0)*u_x)_x"]
    assert gg.solve(problem).y[-1] == pytest.approx((1 - np.exp(-2)) / 2)
    study = gg.studies.space_order(gg.manufacture(problem, {"u": "exp(x - t)"}), [20, 40])
    assert study.fits.order[0] == pytest.approx(2, abs=0.05)
    assert study.table.error.max() < 1e-3


class Tagged(gg.Problem):
    def __init__(self):
        self.tag = "decay"
        super().__init__(gg.Model({"u": "-k*u"}, None, {"k": 1}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
        self._note = "private"

    def __getstate__(self):
        return dict(vars(self))


def test_a_subclass_keeps_its_attributes_and_has_its_changes_noticed():
    problem = Tagged()
    assert gg.solve(problem).problem._note == "private"
    assert type(problem.replace(parameters={"k": 2})) is gg.Problem
    problem.model.parameters["k"] = 3.0
    for one in (problem, copy.deepcopy(problem)):
        assert gg.solve(one).y[-1] == pytest.approx(np.exp(-3), rel=1e-5)


def test_a_system_has_a_start_of_its_own():
    system = gg.discretize(problem := built())
    system.y0.flags.writeable = True
    system.y0[:] = 0
    assert_alike(problem, built())
