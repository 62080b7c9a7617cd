"""Every boundary condition acts, or the user is told why it cannot."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ODES

FIXED = gg.Dirichlet(0)


def string(cells, boundary, start=0, span=0.75, speed=0):
    model = gg.Model({"u": "v"}, flux={"v": "-dx(u)"})
    mesh = gg.Mesh.uniform(0, 1, cells)
    return gg.Problem(model, mesh, {"u": start, "v": speed}, (0, span), boundary=boundary)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ida"}, {"method": "radau"}, {"method": "rk4", "dt": 0.005}],
)
def test_a_string_shaken_by_its_velocity(options):
    solution = gg.solve(string(100, {"v": (gg.Dirichlet("sin(t)^2"), FIXED)}), **options)
    assert solution.at("v", 0.25)[-1] == pytest.approx(np.sin(0.5) ** 2, abs=1e-4)


SHAKEN = {"u": gg.Dirichlet("sin(2*(t - x))"), "v": gg.Dirichlet("2*cos(2*(t - x))")}


@pytest.mark.parametrize(
    ("boundary", "exact"),
    [
        *(
            (ends, "sin(pi*x)*cos(pi*t)")
            for ends in (FIXED, {"u": FIXED}, {"u": FIXED, "v": FIXED})
        ),
        *(({f: SHAKEN[f] for f in given}, "sin(2*(t - x))") for given in ("u", "v", "uv")),
        ({"u": (SHAKEN["u"], gg.Neumann("-2*cos(2*(t - x))"))}, "sin(2*(t - x))"),
        ({"u": (SHAKEN["u"], gg.Neumann("-v"))}, "sin(2*(t - x))"),  # it absorbs
    ],
)
def test_a_wave_has_order_2_between_fixed_and_shaken_boundaries(boundary, exact):
    speed = 0 if "pi" in exact else "2*cos(2*x)"
    problem = string(10, boundary, exact.replace("t", "0"), 2.25, speed)
    study = gg.studies.space_order(problem, [40, 80, 160], exact={"u": exact}, norm="max")
    assert study.table.order.iloc[1:].tolist() == pytest.approx([2, 2], abs=0.15)
    assert study.table.error.iloc[-1] < 2e-4


@pytest.mark.coarse
def test_a_shaken_string_is_stored_resumed_and_manufactured(tmp_path):
    kick = gg.Series([0, 0.2, 0.2, 2], [1, 1, 0, 0])
    solution = gg.solve(string(50, {"v": (gg.Dirichlet(kick), None)}, span=0.5))
    assert solution.at("u", 0)[[20, -1]] == pytest.approx([0.1, 0.2], rel=1e-9)
    for ends in ({"u": (FIXED, None)}, {"v": FIXED}):
        made = gg.manufacture(string(10, ends), {"u": "exp(x - t)", "v": "cos(x + t)"})
        assert gg.studies.space_order(made, [40, 80]).fits.order[0] == pytest.approx(2, abs=0.15)
        first = gg.solve(made.replace(mesh=made.mesh.resized(80)))
        end = gg.load(first.save(tmp_path / "wave.nc")).resume(1)
        assert end["u"][-1] == pytest.approx(np.exp(end.x - 1), abs=2e-4)


def test_conditions_that_contradict_each_other_or_do_nothing():
    with pytest.raises(gg.InputError, match="Give only one of the two"):
        gg.solve(string(10, {"u": FIXED, "v": gg.Dirichlet("t")}))
    with pytest.raises(gg.InputError, match="takes no Flux"):
        string(10, {"u": gg.Flux(1)})
    with pytest.raises(gg.InputError, match=r"boundary\.v\.left has no effect"):
        gg.solve(string(10, {"u": gg.Neumann(0), "v": (FIXED, None)}))


@pytest.mark.coarse
def test_advection_in_a_reaction_points_to_velocity():
    ends, mesh = {"u": (gg.Dirichlet(1), gg.Neumann(0))}, gg.Mesh.uniform(0, 1, 50)
    with pytest.raises(gg.InputError, match=r"velocity=\{'u': c\}"):
        gg.Problem(gg.Model({"u": "-0.5*dx(u)"}), mesh, {"u": 0}, (0, 1), boundary=ends)
    mended = gg.Problem(gg.Model(velocity={"u": 0.5}), mesh, {"u": 0}, (0, 1), boundary=ends)
    assert gg.solve(mended).integral("u")[-1] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_changing_a_boundary_value_changes_the_equations_or_is_explained(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    offers = {
        "diffusivity": ("1", "0", "u^2", "x", "v^2"),
        "velocity": ("1", "-1", "x", "dx(v)"),
        "flux": ("u^2", "v", "-dx(u)", "-dx(v)", "t"),
    }
    terms = {k: {f: pick(*v) for f in "uv" if rng.random() < 0.35} for k, v in offers.items()}
    model = gg.Model({"u": pick("v", "-u", "dx(u)"), "v": pick("0", "dx(u)")}, **terms)
    field, side, kind = pick("u", "v"), pick(0, 1), pick(gg.Dirichlet, gg.Neumann, gg.Flux)
    state, rates = rng.uniform(1, 2, 12), []
    for value in (1, 2):
        ends = {field: (None, kind(value)) if side else (kind(value), None)}
        try:
            mesh = gg.Mesh.uniform(0, 1, 6)
            problem = gg.Problem(model, mesh, {"u": 1, "v": 1}, (0, 1), boundary=ends)
            rates.append(gg.discretize(problem).rhs(0.5, state))
        except gg.InputError as refusal:
            assert "takes no" in str(refusal) or "has no effect" in str(refusal)
            return
    is_walled = terms["diffusivity"].get(field) in ("0", "x")
    may_flow_out = terms["velocity"].get(field) in (("-1", "x", "dx(v)"), ("1", "x", "dx(v)"))[side]
    may_flow_out |= side == 1 and terms["flux"].get(field) == "u^2"
    assert not np.array_equal(*rates) or may_flow_out or is_walled


def test_a_flux_balance_at_an_electrode():
    """What a loses b gains, so b there is the root of the ratio of the diffusivities."""
    model, mesh = gg.Model(diffusivity={"a": 1, "b": 0.25}), gg.Mesh.uniform(0, 1, 200)
    ends = {"a": (FIXED, None), "b": (gg.Neumann("-4*dx(a)"), None)}
    solution = gg.solve(gg.Problem(model, mesh, {"a": 1, "b": 0}, (0, 0.02), boundary=ends))
    assert solution.integral("a + b") == pytest.approx(1, abs=1e-12)
    assert solution.at("b", 0)[-1] == pytest.approx(2, abs=1e-3)
    with pytest.raises(gg.InputError, match=r"not dx\(b\)"):
        solution.problem.replace(boundary={"b": gg.Flux("dx(b)")})


def poisson(boundary, start="0.5 + cos(2*pi*x)", reaction=0):
    model = gg.Model({"p": "u - 0.5", "u": reaction}, {"p": 1, "u": 0.01}, capacity={"p": 0})
    mesh = gg.Mesh.uniform(0, 1, 100)
    return gg.Problem(model, mesh, {"p": "3 + x", "u": start}, (0, 1), boundary=boundary)


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4", "ida", ODES[0]])
@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_poissons_equation_keeps_the_mean_of_its_guess(boundary, method):
    solution, k = gg.solve(poisson(boundary), method), 2 * np.pi
    assert solution.integral("p") == pytest.approx(3.5, abs=1e-9)
    wave = np.exp(-0.01 * k**2) * np.cos(k * solution.x) / k**2
    assert solution["p"][-1] - 3.5 == pytest.approx(wave, abs=1e-5)


def test_poissons_equation_with_sources_that_do_not_sum_to_0():
    with pytest.raises(gg.InputError, match=r"singular.*must sum to 0"):
        gg.solve(poisson(None, 1))
    with pytest.raises(gg.InputError, match="must sum to 0") as caught:
        gg.solve(poisson(None, reaction="p - 3"))
    assert caught.value.solution.t[-1] == 1
    balanced = gg.solve(poisson({"p": (None, gg.Neumann(-0.5))}, 1))
    assert balanced["p"][-1] == pytest.approx(3.5 + 1 / 12 - balanced.x**2 / 4, abs=1e-4)


def test_the_keller_segel_case_suits_a_study_of_meshes():
    study = gg.studies.space_order(gg.load_case("keller-segel"), [25, 50, 100, 200])
    assert study.fits.order.tolist() == pytest.approx([2, 2], abs=0.1)
    assert study.table.error.min() < 1e-4
