"""Schemes in studies, sweeps, files and commands."""

import pandas as pd
import pytest
import xarray as xr

import gg_mol as gg
from tests.schemes.test_limiters import law
from tests.schemes.test_methods import ROS3P

CASE = """
t_span = [0, 0.5]
mean = "max(a1, a2)"
advection = { u = "max(0, min(1.5, r))" }
implicit = ["diffusion", "reaction"]
boundary = "periodic"
model = { reaction.u = "-10*u", diffusivity.u = "(1 + u^2)/100", flux.u = "u^2/2" }
mesh = { start = 0, stop = 1, cells = 20 }
initial = { u = "1 + sin(2*pi*x)/2" }

[solve]
method = "ark324"
controller = [0.6, -0.2]
"""


@pytest.fixture
def case(tmp_path):
    (path := tmp_path / "case.toml").write_text(CASE)
    return path


def test_a_stored_solution_keeps_its_schemes(case, tmp_path):
    solution = gg.solve(gg.load_case(case))
    loaded = gg.load(solution.save(tmp_path / "run.nc"))
    problem = loaded.problem
    assert (problem.mean, problem.advection, problem.implicit, loaded.options["controller"]) == (
        {"u": "max(a1, a2)"},
        {"u": "max(0, min(1.5, r))"},
        ("reaction", "diffusion"),
        [0.6, -0.2],
    )
    assert (loaded.resume(until=1).y == solution.resume(until=1).y).all()
    assert xr.load_dataset(tmp_path / "run.nc").format_version == 3


def test_studies_label_what_they_vary(case):
    problem = gg.load_case(case)
    methods = [("ars222", {"implicit": ("diffusion", "reaction")}), ("ars222", {"implicit": ()})]
    labels = ["ars222 (implicit=reaction+diffusion)", "ars222 (implicit=none)"]
    steered = ("ark324", {"controller": (1 / 6, 1 / 6)})
    table = gg.studies.time_order(problem, [*methods, steered], [0.01, 0.005], [1e-3]).table
    assert list(table.method.unique()) == [*labels, "ark324 (controller=(0.167, 0.167))"]
    assert (table.status == "ok").all()
    limits = gg.studies.stability(problem, methods).table["largest stable dt"]
    assert limits[0] > 1.2 * limits[1]
    burgers = law("sin(2*pi*x)", 0.05, flux="u^2/2")
    table = gg.studies.space_order(burgers, [40, 80], advections=["central", "mc", "0"]).table
    assert list(table.advection[::2]) == ["central", "mc", "0"]


def test_a_sweep_varies_them_and_its_store_tells_them_apart(case, tmp_path):
    vary = {
        "implicit": [("diffusion",), ("reaction", "diffusion")],
        "controller": ["predictive", (0.3, 0.3)],
        "advection": ["minmod", "koren"],
    }
    steps = {"work": lambda run: run.y.sum()}
    result = gg.sweep(gg.load_case(case), vary, steps, store=tmp_path / "store")
    assert list(result.implicit.values) == ["diffusion", "reaction+diffusion"]
    assert list(result.controller.values) == ["predictive", "(0.3, 0.3)"]
    assert len({*result.work.values.flat}) == 8
    with pytest.raises(gg.InputError, match="store"):
        gg.sweep(gg.load_case(case).replace(implicit=()), vary, steps, store=tmp_path / "store")


def test_a_store_notices_other_coefficients(tmp_path):
    def final(gamma):
        method = gg.RosenbrockTableau([[0]], [[gamma]], [1], order=1)
        arguments = law("x", 0.1, 8, velocity=1), {"dt": [0.05]}
        return gg.sweep(*arguments, method=method, store=tmp_path).u

    assert abs(final(1) - final(0.5)).max() > 1e-3
    assert gg.RosenbrockTableau(**ROS3P).name == "rosenbrock"


@pytest.mark.slow
def test_the_commands_compare_them(case, tmp_path, command):
    status, _, messages = command(
        f"converge {case.name} --out . --method ars222,rodas4p --cells 20,40 --rtol 1e-3,1e-4 "
        "--dt 0.01,0.005 --implicit diffusion,reaction+diffusion --controller (0.6,-0.2) "
        "--mean u=min(a1,max(a1,a2)) --advection koren,where(r>=0,1,0)"
    )
    assert status == 0, messages
    assert list(pd.read_csv(tmp_path / "time_order.csv").method.unique()) == [
        "ars222 (implicit=diffusion)",
        "ars222 (implicit=reaction+diffusion)",
        "rodas4p (controller=(0.6,-0.2))",
    ]
    assert "where(r&gt;=0,1,0)" in (tmp_path / "report.html").read_text()
    varied = "--vary controller=predictive,(1) --vary implicit=none,diffusion"
    assert command(f"sweep {case.name} --out . {varied}")[0] == 0
    assert (pd.read_csv(tmp_path / "sweep.csv").status == "ok").sum() == 4
