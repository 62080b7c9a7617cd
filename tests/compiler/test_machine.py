"""What is compiled and when, and for which processors."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from llvmlite import binding as llvm

import gg_mol as gg
from gg_mol.compiler import machine
from tests.support import run_python


@pytest.fixture
def compiled(monkeypatch):
    """The source of each kernel that the test compiles."""
    sources, optimized = [], machine.optimized

    def noting(source, *target):
        sources.append(source)
        return optimized(source, *target)

    monkeypatch.setattr(machine, "optimized", noting)
    return sources


def problem(reaction, k=2, end=1, cells=40):
    model = gg.Model({"u": reaction, "v": "u - v"}, {"u": "1 + v^2", "v": "k"}, {"k": k})
    ends = {"u": (gg.Dirichlet(end), gg.Neumann(0))}
    return gg.Problem(
        model, gg.Mesh.uniform(0, 1, cells), {"u": 1, "v": "x"}, (0, 1), boundary=ends
    )


def test_only_new_equations_compile(compiled):
    gg.solve(problem("-k*u^1.25"))
    assert compiled
    compiled.clear()
    other = problem("-k * u^1.25", k=3, end=7).replace(mesh=gg.Mesh.graded(1, 2, 77, 3, "sphere"))
    gg.solve(other, "rodas4p", rtol=1e-3)
    assert not compiled


def test_code_is_emitted_for_arm(compiled, monkeypatch):
    monkeypatch.setenv("GG_MOL_LANES", "2")
    for method in ("rodas5p", "ark436", "paper-imex"):
        gg.solve(problem("erf(t) - sqrt(1 + u^2)"), method, dt=0.1)
    triple = "aarch64-unknown-linux-gnu"
    sources = [*compiled, str(machine.gateway_module(triple))]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    for source in (source for source in sources if "mxcsr" not in source):
        module, target = machine.optimized(source, triple, "generic")
        assembly = target.emit_assembly(module)
        assert "ret" in assembly
        if '@"factor"' in source or '@"attempt"' in source:
            assert ".2d" in assembly  # NEON's vectors of two doubles
    assert "mxcsr" not in sources[-1]
    assert sum('@"attempt"' in source for source in sources) == 3


def test_threads_compile_and_solve_side_by_side():
    problems = [problem(f"-u^2/{k % 2 + 11}") for k in range(6)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(gg.solve, problems))
    for solution, alone in zip(together, map(gg.solve, problems), strict=True):
        assert (solution.y == alone.y).all()


def test_subnormal_numbers_are_flushed_within_kernels_only():
    gg.solve(problem("-u"))
    assert np.float64(1e-300) * 1e-10 > 0


def test_a_solve_needs_no_algebra_and_writes_nothing(tmp_path):
    done = run_python(
        "import sys, gg_mol as gg; gg.solve(gg.load_case('periodic'))\n"
        "print({'numba', 'sympy', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))",
        env=os.environ | {"GG_MOL_CACHE": str(tmp_path / "cache"), "HOME": str(tmp_path)},
    )
    assert (done.stdout, list(tmp_path.iterdir())) == ("set()\n", []), done.stderr


def test_import_and_help_load_nothing_heavy():
    done = run_python(
        "import sys, gg_mol.cli\n"
        "sys.argv = ['gg-mol', '--help']\n"
        "try: gg_mol.cli.main()\n"
        "finally: print({'llvmlite', 'sympy', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert "converge" in done.stdout
    assert done.stdout.endswith("set()\n")
