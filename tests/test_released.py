"""What was released keeps working: the examples of its manual, its case files and its solutions.

The other stored formats are opened by the tests of storage and of sweeps.
"""

import json
import pkgutil
import re
from pathlib import Path

import pytest

import gg_mol as gg
from gg_mol.integration import contract
from tests import released
from validation.pages import DOCS, code_blocks

DATA = Path(__file__).parent / "data"
QUICK = ("README.md", "docs/tutorial.md", "docs/how-to/meshes.md")
TOO_COARSE = ("solving.md", "examples.md", "own-schemes.md")  # in one example each
# For each page whose examples no longer run, the words of docs/changelog.md that say so.
BROKEN_ON_PURPOSE = {}


def examples_in(page):
    if page.suffix == ".md":
        return "\n".join(code_blocks(page, "python"))
    cells = json.loads(page.read_text("utf-8"))["cells"]
    return "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def changed_pages():
    """Yield the released examples of each page, unless today's manual runs the same ones."""
    for path in sorted(DATA.glob("manual-*.txt")):
        _, *parts = re.split(r"^==> (.*) <==$", path.read_text("utf-8"), flags=re.MULTILINE)
        for name, code in zip(parts[::2], parts[1::2], strict=True):
            page = DOCS.parent / name
            if not page.exists() or examples_in(page).strip() != code.strip():
                marks = [] if name in QUICK else [pytest.mark.slow]
                marks += [pytest.mark.coarse] * (page.name in TOO_COARSE)
                yield pytest.param(name, code, id=f"{path.stem}-{page.name}", marks=marks)


@pytest.mark.parametrize(("name", "code"), list(changed_pages()))
def test_the_examples_of_a_released_manual_run(name, code, tmp_path, monkeypatch, capsys):
    if name in BROKEN_ON_PURPOSE:
        assert BROKEN_ON_PURPOSE[name] in (DOCS / "changelog.md").read_text("utf-8")
        return
    monkeypatch.chdir(tmp_path)
    exec(compile(code, name, "exec"), {"__name__": "example"})
    assert "failed [" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "results.solution.Stats",
        "studies.convergence.error_bars.ErrorEstimate",
        "studies.convergence.orders.OrderStudy",
        "studies.cost.performance_profile.PerformanceProfile",
        "studies.cost.work_precision.WorkPrecision",
        "studies.fronts.homogenisation.Homogenisation",
        "studies.linear_stability.limits.Stability",
    ],
)
def test_a_class_is_where_the_released_reference_shows_it(name):
    assert isinstance(pkgutil.resolve_name(f"gg_mol.{name}"), type)


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "paper-imex"])
def test_a_case_file_of_format_1_gives_the_released_numbers(method):
    expected = json.loads((DATA / "case-format-1.json").read_text())[method]
    solution = gg.solve(gg.load_case(DATA / "case-format-1.toml"), method, dt=0.01)
    assert solution.y[-1] == pytest.approx(expected, abs=1e-9)


def test_a_released_solution_opens_whole_and_is_what_this_version_computes():
    stored, fresh = gg.load(DATA / "solution-e342fec.nc"), released.solution()
    assert stored.y == pytest.approx(fresh.y, abs=1e-9)
    assert stored.y_events[0] == pytest.approx(fresh.y_events[0], abs=1e-9)
    assert len(stored.history) == len(fresh.history)
    assert stored.flux("n") == pytest.approx(fresh.flux("n"), abs=1e-8)
    assert stored.resume(2).y == pytest.approx(fresh.resume(2).y, abs=1e-8)


def test_a_users_stepper_on_the_contract():
    class Euler(contract.Stepper):
        def advance(self):
            self.before = self.t, self.y
            t_new = min(self.t + self.settings.dt, self.end)
            self.y = self.y + (t_new - self.t) * self.system.rhs(self.t, self.y)
            self.t, self.steps = t_new, self.steps + 1

        def interpolate(self, t):
            return self.before[1] + (t - self.before[0]) * self.system.rhs(*self.before)

    class Wrapped(gg.Integrator):
        def stepper(self, system, t_span, y, settings):
            return Euler(system, t_span, y, settings)

    problem = gg.Problem(gg.Model({"u": "-u"}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    assert gg.solve(problem, Wrapped(), dt=0.25).y[-1] == pytest.approx(0.75**4)
