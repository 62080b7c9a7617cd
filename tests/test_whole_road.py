"""A case with every kind of term and end, through files, studies, sweeps and the command."""

import numpy as np
import pytest

import gg_mol as gg

CASE = """
t_span = [0, 1]
advection = { n = "upwind" }

[model]
reaction = { n = "source - loss", c = "n - c" }
diffusivity = { n = "D", c = 1 }
velocity = { n = "chi*dx(c)" }
flux = { n = "n^2/20" }
capacity = { n = "1 + x", c = 0 }

[parameters]
D = 0.1
chi = "2*D"
loss = "n*dose"
dose = { kind = "series", t = [0, 0.4], values = [0, 2], steps = true }
source = { kind = "point", at = 0.3, amount = 0.5 }

[mesh]
start = 0
stop = 1
cells = 20

[initial]
n = "1 + sin(2*pi*x)/2"
c = 0
"""
ENDS = """
[boundary]
n.right = { kind = "flux", value = { kind = "series", path = "log.csv" } }
c = { kind = "robin", a = "1 + n^2", b = "2*x - 1", g = 1 }
"""


@pytest.fixture(params=[CASE + ENDS, f'boundary = "periodic"{CASE}'], ids=["open", "ring"])
def path(request, tmp_path):
    (tmp_path / "log.csv").write_text("t,inflow\n0,0\n0.5,0.1\n3,0\n")
    (tmp_path / "case.toml").write_text(request.param)
    return tmp_path / "case.toml"


def test_the_file_says_what_python_says(path):
    model = gg.Model(
        {"n": "source - n*dose", "c": "n - c"},
        {"n": 0.1, "c": 1},
        {"dose": "2*(t > 0.4)", "source": gg.profiles.Point(0.3, 0.5)},
        velocity={"n": "0.2*dx(c)"},
        flux={"n": "n^2/20"},
        capacity={"n": "1 + x", "c": 0},
    )
    ends = {"n": (None, gg.Flux("min(t/5, (3 - t)/25)")), "c": gg.Robin("1 + n^2", "2*x - 1", 1)}
    ends = "periodic" if "periodic" in path.read_text() else ends
    start, mesh = {"n": "1 + sin(2*pi*x)/2", "c": 0}, gg.Mesh.uniform(0, 1, 20)
    typed = gg.Problem(model, mesh, start, (0, 1), boundary=ends, advection="upwind")
    found, expected = (gg.solve(p, rtol=1e-9).y for p in (gg.load_case(path), typed))
    assert found == pytest.approx(expected, abs=1e-7)


def test_a_stored_solution_answers_and_resumes(path):
    solution = gg.solve(gg.load_case(path))
    solution.save(path.with_name("run.nc"))
    path.with_name("log.csv").unlink()
    loaded = gg.load(path.with_name("run.nc"))
    assert (loaded.flux("n") == solution.flux("n")).all()
    assert (loaded.at("c", [0, 1]) == solution.at("c", [0, 1])).all()
    assert (loaded.resume(2).y == solution.resume(2).y).all()


def test_a_sweep_varies_schemes_and_series_and_resumes(path):
    problem = gg.load_case(path)
    doses = [gg.Series([0, 1], [0, top]) for top in (1, 2)]
    vary, calls = {"advection": ["upwind", "central"], "dose": doses}, []

    def total(solution):
        calls.append(1)
        return solution.integral("n")[-1]

    first, second = (gg.sweep(problem, vary, {"n": total}, store=path.parent / "s") for _ in "12")
    assert len(calls) == len(np.unique(first.n)) == 4
    assert (first.n == second.n).all()
    alone = gg.solve(problem.replace(advection="central", parameters={"dose": doses[1]}))
    assert first.n[1, 1] == total(alone)


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("run --advection n=central", "solution.nc"),
        ("converge --advection exponential,upwind --cells 20,40,80", "upwind"),
        ("sweep --vary advection=central,upwind --vary D=0.1,0.2 --measure integral:n", "central"),
    ],
)
@pytest.mark.slow
def test_commands(path, words, shown, command):
    name, flags = words.split(" ", 1)
    status, said, message = command(f"{name} {path.name} {flags}")
    assert (status, message) == (0, "")
    assert shown in said
    assert "failed" not in said.replace(", 0 failed", "")
    if name == "converge":
        assert "<mi>χ</mi>" in (path.parent / "out" / "report.html").read_text()
