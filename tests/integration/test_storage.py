"""Equations in conservative form. Melting is after Neumann; the loam is Carsel and Parrish's."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ODES, rod, slopes

NEUMANN = 0.3834098627  # the front is at 2 k sqrt(t)
ENTHALPY = "u + 2*min(max((u - melts)/w, 0), 1)"


def melting(cells, width=1e-9, melts=0.0, enthalpy=ENTHALPY):
    """`heat` counts what enters, by the flux across the first half cell."""
    entering = "(x < h)*2*(melts + 1 - u)/h^2"
    parameters = {"w": width, "melts": melts, "h": 4 / cells}
    model = gg.Model({"heat": entering}, {"u": 1}, parameters, storage={"u": enthalpy})
    ends = {"u": (gg.Dirichlet("melts + 1"), None)}
    start = {"u": melts - 0.5, "heat": 0}
    return gg.Problem(model, gg.Mesh.uniform(0, 4, cells), start, (0, 0.25), boundary=ends)


def loam(cells):
    soil = {
        "m": "1 - 1/1.56",
        "S": "(1 + (0.036*max(-h, 0))^1.56)^-m",
        "K": "24.96*sqrt(S)*(1 - (1 - S^(1/m))^m)^2",
        "dz": 100 / cells,
    }
    # The scheme's own fluxes at the top and the bottom.
    crossing = "((x < dz)*((K + 24.96)*(1 - h)/dz + 24.96) - (x > 100 - dz)*K)/dz"
    terms = {"storage": {"h": "0.078 + 0.352*S"}, "flux": {"h": "K"}}
    model = gg.Model({"crossed": crossing}, {"h": "K"}, soil, **terms)
    ends = {"h": (gg.Dirichlet(1), gg.Neumann(0))}
    start = {"h": -100, "crossed": 0}
    return gg.Problem(model, gg.Mesh.uniform(0, 100, cells), start, (0, 0.25), boundary=ends)


def imbalance(solution, storage, counter):
    gained, crossed = solution.integral(storage), solution.integral(counter)
    return np.abs(gained - gained[0] - crossed).max() / crossed[-1]


def test_melting_converges_to_neumanns_front():
    cells, errors = [100, 200, 400, 800], []
    for count in cells:
        solution = gg.solve(melting(count))
        front, t = solution.integral("min(max(u/w, 0), 1)")[50:], solution.t[50:]
        errors.append(np.abs(front - 2 * NEUMANN * np.sqrt(t)).max())
        assert imbalance(solution, ENTHALPY, "heat") < 1e-6
    assert (slopes(cells, errors) < -0.9).all()
    assert errors[-1] < 5e-4


@pytest.mark.parametrize(("width", "melts"), [(0.01, 0), (1e-12, 0), (1e-6, 273.15)])
@pytest.mark.parametrize(
    ("method", "dt"),
    [(None, None), ("tr-bdf2", None), ("backward-euler", 0.005), ("crank-nicolson", 0.001)],
)
def test_energy_is_conserved_however_narrow_the_step(width, melts, method, dt):
    solution = gg.solve(melting(100, width, melts), method, dt=dt)
    assert imbalance(solution, ENTHALPY, "heat") < 1e-6
    assert solution.integral("min(max((u - melts)/w, 0), 1)")[-1] == pytest.approx(NEUMANN, 0.02)


@pytest.mark.slow
@pytest.mark.coarse
def test_ponded_infiltration_converges_and_conserves_water():
    gains = []
    for cells in (50, 100, 200):
        solution = gg.solve(loam(cells))
        assert imbalance(solution, "0.078 + 0.352*S", "crossed") < 1e-6
        assert solution["h"][-1].max() > 0  # saturated, where the storage is flat
        gains.append(solution.integral("crossed")[-1])
    assert gains[1] == pytest.approx(7.87, abs=0.005)  # by a capacity, with 1e-6 added to it
    assert 0 < (gains[2] - gains[1]) / (gains[1] - gains[0]) < 0.6


@pytest.mark.parametrize("geometry", ["slab", "sphere"])
def test_a_manufactured_storage_in_x_t_and_another_field_has_order_2(geometry):
    storage = {"c": "(1 + x^2)*(2 + sin(t))*c + c^3/3 + q*c"}
    model = gg.Model({"q": "c - q"}, {"c": "1 + c"}, storage=storage)
    blank = gg.Problem(model, gg.Mesh.uniform(0, 1, 10, geometry), {"c": 0, "q": 0}, (0, 1))
    problem = gg.manufacture(blank, {"c": "1 + t*cos(2*x)/2", "q": "exp(-t)*(1 + x^2)"})
    study = gg.studies.space_order(problem, [20, 40, 80])
    assert study.fits.order.tolist() == pytest.approx([2, 2], abs=0.1)
    assert study.table.error.iloc[-1] < 1e-4


@pytest.mark.parametrize(
    ("method", "order"), [("backward-euler", 1), ("tr-bdf2", 2), ("sdirk4", 4)]
)
def test_the_orders_in_time(method, order):
    problem = rod(0, cells=1, storage="exp(u)", reaction="cos(t)")
    dts = np.array([0.05, 0.025])
    errors = [abs(gg.solve(problem, method, dt=dt).y[-1, 0] - np.log(1 + np.sin(1))) for dt in dts]
    assert slopes(dts, errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < 0.025**order


@pytest.mark.parametrize("porosity", ["where(t < 0.5, 1, 4)", gg.Series([0, 0.5], [1, 4], True)])
@pytest.mark.parametrize("options", [{}, {"method": "ida"}, {"dt": 0.1}, {"dt": 0.07}])
def test_a_porosity_that_jumps_keeps_what_it_holds(porosity, options):
    problem = rod("1 + x", storage="phi*u", parameters={"phi": porosity})
    solution = gg.solve(problem, t_eval=[0.25, 1], **options)
    assert solution.integral("u") == pytest.approx([1.5, 1.5 / 4], rel=1e-8)


@pytest.mark.parametrize("method", ["ida", ODES[0]])
def test_ida_takes_a_smooth_storage_and_fails_plainly_on_a_narrow_step(method):
    smooth = "u + 1 + tanh(u/w)"  # at a corner, round-off decides whether it gets by
    solution = gg.solve(problem := melting(50, 0.01, enthalpy=smooth), method)
    assert imbalance(solution, smooth, "heat") < 1e-6
    assert solution.y == pytest.approx(gg.solve(problem).y, abs=1e-4)
    with pytest.raises(gg.IntegrationError, match="default method, 'sdirk4'"):
        gg.solve(melting(50), method)


@pytest.mark.parametrize("method", [None, "ida"])
def test_a_storage_beside_an_algebraic_field(method):
    terms = {"storage": {"u": "2*u"}, "capacity": {"w": 0}}
    model = gg.Model({"u": "-w", "w": "u - w"}, {"u": 1}, **terms)
    solution = gg.solve(
        gg.Problem(model, gg.Mesh.uniform(0, 1, 5), {"u": 1, "w": 0}, (0, 1)), method
    )
    assert solution.y[-1] == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_a_storage_in_case_files_stored_solutions_and_reports(tmp_path):
    (tmp_path / "sorb.toml").write_text(
        't_span = [0, 1]\n[model]\nstorage = { c = "c + c^2" }\ndiffusivity = { c = 1 }\n'
        '[mesh]\nstart = 0\nstop = 1\ncells = 10\n[initial]\nc = "x"\n'
    )
    problem = gg.load_case(tmp_path / "sorb.toml")
    assert problem.model.equations() == ["(c + c^2)_t = 0 + ((1.0)*c_x)_x"]
    stored = gg.load(gg.solve(problem).save(tmp_path / "sorb.nc"))
    total = stored.resume(2).integral("c + c^2")
    assert total == pytest.approx(stored.integral("c + c^2")[0], rel=1e-9)
    study = gg.studies.time_order(problem, dts=[0.02, 0.01])
    assert study.table.drift.max() < 1e-9
    assert "by sdirk4" in gg.report(study, tmp_path / "report.html").read_text()


@pytest.mark.parametrize("method", ["rodas5p", "bdf", "ark436", "paper-imex", "cvode", *ODES[1:]])
def test_a_method_that_cannot_conserve_it_refuses_by_name(method):
    with pytest.raises(gg.InputError, match=f"{method} cannot conserve a storage.*sdirk4"):
        gg.solve(melting(10), method, dt=0.1 if method == "paper-imex" else None)


def test_storages_that_make_no_sense():
    with pytest.raises(gg.InputError, match="a capacity and a storage"):
        rod(storage="u", capacity=2)
    with pytest.raises(gg.IntegrationError, match="spread the jump"):
        gg.solve(rod(-1, span=3, storage="u + (u > 0)", reaction=1))
    with pytest.raises(gg.IntegrationError, match=r"storage of .* falls"):
        gg.solve(rod(1, cells=1, storage="-u", reaction=1))


def test_the_integral_of_an_expression():
    solution = gg.solve(rod("x", span=2, cells=400, reaction=0, diffusivity=0, geometry="sphere"))
    assert solution.integral("t*(abs(x - 0.5) < 1e-4)")[-1] == pytest.approx(1e-4, rel=1e-6)
    assert solution.integral("u^2 + dx(u)")[-1] == pytest.approx(1 / 5 + 1 / 3, rel=1e-4)
    with pytest.raises(gg.InputError, match=r"integral.*'w'"):
        solution.integral("w")


@pytest.mark.parametrize("cells", [30, 50])
def test_a_soil_that_fills_up_has_no_solution(cells):
    soil = rod(-1, 1, cells, (None, gg.Flux(1)), storage="0.1 + 0.3/(1 + max(-u, 0)^2)^0.5")
    with pytest.raises(gg.IntegrationError, match="flat almost everywhere") as caught:
        gg.solve(soil)
    assert caught.value.solution.t[-1] == pytest.approx(0.3 * (1 - 0.5**0.5), rel=1e-3)


def test_freundlichs_isotherm_from_zero():
    solution = gg.solve(rod(0, 1, 30, (None, gg.Flux(1)), storage="u + u^0.5", diffusivity=1e-3))
    assert solution.integral("u + u^0.5") == pytest.approx(solution.t, abs=1e-7)
    with pytest.warns(gg.AccuracyWarning, match="is NaN in a cell"):
        solution.integral("sqrt(u - 1)")
