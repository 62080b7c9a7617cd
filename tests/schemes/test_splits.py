"""The choice of what is implicit."""

import itertools
import pickle

import numpy as np
import pytest

import gg_mol as gg
from tests.plane.support import grid
from tests.support import slopes

TERMS = ("reaction", "diffusion", "advection")
SPLITS = [s for count in range(4) for s in itertools.combinations(TERMS, count)]


def everything(**options):
    model = gg.Model(
        reaction={"u": "u*(1 - u) + dx(v)/9", "v": "u - v"},
        diffusivity={"u": "0.02*(1 + v)", "v": 0.01},
        velocity={"u": "0.3 + v/5"},
        flux={"u": "-0.005*dx(v)", "v": "v^2/20"},
    )
    ends = {"u": (gg.Dirichlet(1), gg.Neumann(0)), "v": (gg.Flux("0.01"), gg.Robin(1, 1, 1))}
    start = {"u": "1 + sin(3*x)/2", "v": "1 - x^2/4"}
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 10), start, (0, 1), boundary=ends, **options)


def adsorption(**options):
    """Hundsdorfer and Ruuth, J. Comput. Phys. 225 (2007) 2016."""
    model = gg.Model({"u": "-1e6*u + 2e6*v", "v": "1e6*u - 2e6*v + 1"}, velocity={"u": 1})
    start, ends = (
        {"u": "1 + x", "v": "(1 + x)/2 + 5e-7"},
        (gg.Dirichlet("1 - sin(12*t)^4"), gg.Neumann(0)),
    )
    return gg.Problem(
        model, gg.Mesh.uniform(0, 1, 100), start, (0, 1), boundary={"u": ends}, **options
    )


@pytest.mark.parametrize("advection", ["exponential", "mc"])
def test_the_parts_add_up_to_the_whole(advection):
    for split in SPLITS[1:4]:
        system = gg.discretize(everything(implicit=split, advection=advection))
        first, second = (part.rhs(0, system.y0) for part in system.parts)
        assert min(abs(first).max(), abs(second).max()) > 0.01
        np.testing.assert_allclose(first + second, system.rhs(0, system.y0), atol=1e-13)


def test_the_diffusion_of_the_exponential_scheme_is_the_plain_one():
    def ring(**terms):
        model = gg.Model(diffusivity={"u": 0.01}, **terms)
        start = {"u": "sin(2*pi*x)*cos(2*pi*y)"}
        return gg.Problem(
            model, grid(9, 8), start, (0, 1), boundary="periodic", implicit="diffusion"
        )

    system, plain = gg.discretize(ring(velocity={"u": (1, 2)})), gg.discretize(ring())
    part = pickle.loads(pickle.dumps(system.parts[1]))
    np.testing.assert_allclose(part.rhs(0, system.y0), plain.rhs(0, system.y0), atol=1e-15)
    assert part.is_linear


@pytest.mark.parametrize(
    ("method", "order", "split"),
    [
        *(("ars222", 2, split) for split in [(), ("diffusion",), ("reaction", "advection"), TERMS]),
        ("sbdf2", 2, ("diffusion",)),
        ("strang", 2, ("diffusion",)),
        ("paper-imex", 1, ("reaction", "advection")),
        ("etdrk4", 4, ("reaction", "advection")),
    ],
)
def test_each_split_keeps_the_order(method, order, split):
    problem, dts = everything(implicit=split), [0.02, 0.01]
    truth = gg.solve(problem, "radau", rtol=1e-12, atol=1e-14, t_eval=[1]).y
    errors = [abs(gg.solve(problem, method, dt=dt, t_eval=[1]).y - truth).max() for dt in dts]
    assert slopes(dts, errors) == pytest.approx(order, abs=0.2)
    assert errors[-1] < 3 * dts[-1] ** order


@pytest.mark.parametrize(("method", "order"), [("ars222", 2), ("ars443", 3), ("sbdf2", 2)])
@pytest.mark.coarse
def test_adsorption_takes_steps_near_the_limit_of_its_advection(method, order):
    problem, dts = adsorption(implicit=("reaction",)), np.array([0.005, 0.0025])
    truth = gg.solve(problem, rtol=1e-9).y[-1]
    errors = [abs(gg.solve(problem, method, dt=dt).y[-1] - truth).max() for dt in dts]
    assert slopes(dts, errors) == pytest.approx(order, abs=0.2)
    assert errors[-1] < (48 * dts[-1]) ** order  # the inflow has the frequency 48


@pytest.mark.parametrize("boundary", ["periodic", {"u": (gg.Dirichlet("sin(9*t)"), gg.Neumann(0))}])
@pytest.mark.parametrize(("method", "limit"), [("euler", 1), ("ssprk3", 1.25), ("rk4", 1.39)])
@pytest.mark.coarse
def test_steps_past_the_courant_limit_are_refused(method, limit, boundary):
    model, mesh = gg.Model(velocity={"u": 1}), gg.Mesh.uniform(0, 1, 100)
    problem = gg.Problem(model, mesh, {"u": "1 + x"}, (0, 1), boundary=boundary)
    assert abs(gg.solve(problem, method, dt=0.0099 * limit).y).max() < 2.5
    for excess in (1.2, 2, 7):
        with pytest.raises(gg.IntegrationError, match="stability limit"):
            gg.solve(problem, method, dt=0.01 * limit * excess)


def test_the_message_names_the_stiff_term_and_the_split_that_helps():
    with pytest.raises(gg.IntegrationError, match=r"implicit=\('reaction', 'advection'\)"):
        gg.solve(adsorption(), "ars222", dt=0.005)
    with pytest.raises(gg.IntegrationError, match=r"explicit advection terms.*dt = 0\.01"):
        gg.solve(adsorption(implicit="reaction"), "ars222", dt=0.1)


def test_the_option_overrides_the_problem_and_a_splitting_keeps_its_meaning():
    usual, other = everything(), everything(implicit="reaction")
    by_option = gg.solve(usual, "lie", dt=0.02, implicit="reaction").y
    assert (by_option == gg.solve(other, "lie", dt=0.02).y).all()
    assert abs(by_option - gg.solve(usual, "lie", dt=0.02).y).max() > 1e-4
    own = gg.Splitting(reaction="rk4", diffusion="tr-bdf2", order=1)
    assert (gg.solve(other, own, dt=0.02).y == gg.solve(usual, "lie", dt=0.02).y).all()


def test_the_largest_stable_step_follows_the_split():
    model = gg.Model({"u": "-1000*u"}, {"u": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 5), {"u": "x"}, (0, 1), boundary="periodic")
    fastest = 100 * np.sin(2 * np.pi / 5) ** 2
    limit = gg.studies.largest_stable_step(problem.replace(implicit=()), "paper-imex")
    assert limit == pytest.approx(2 / (1000 + fastest), rel=0.01)
    own = gg.Splitting("euler", "backward-euler", order=1)
    limit = gg.studies.largest_stable_step(problem.replace(implicit=TERMS), own)
    assert limit == pytest.approx(2 / 1000, rel=0.01)


def test_a_wrong_split_is_refused():
    with pytest.raises(gg.InputError, match="did you mean 'reaction'"):
        everything(implicit=("reactions",))
    with pytest.raises(gg.InputError, match="option for rodas5p"):
        gg.solve(everything(), implicit="reaction")
    system = gg.System(None, [1], (0, 1), explicit=lambda t, y: y, implicit=lambda t, y: -y)
    with pytest.raises(gg.InputError, match="its own two parts"):
        gg.solve(system, "ars222", dt=0.1, implicit="reaction")
