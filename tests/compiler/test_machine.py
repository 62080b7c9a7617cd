"""What is compiled and when, and for which processors."""

import gc
import os
import platform
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from llvmlite import binding as llvm

import gg_mol as gg
from gg_mol.compiler import machine
from gg_mol.compiler.kernels import Kernel, Unrolled, flattened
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
    other = problem("-k * u^1.25", k=3, end=7).replace(mesh=gg.Mesh.graded(1, 2, 77, 3))
    gg.solve(other, "rodas4p", rtol=1e-3)
    assert not compiled


def test_models_that_differ_only_in_their_numbers_share_their_code(compiled):
    form = "where(u > {}, {}*u^{}, 0.1) - u/{} - {}^v"
    gg.solve(problem(form.format(0.5, 2, 1.3, 2, 2)))
    compiled.clear()
    found = gg.discretize(problem(form.format(0, 1, 0.7, 3, 5))).parts[0]
    gg.solve(problem(form.format(0, 1, 0.7, 3, 5)))
    assert not compiled
    assert found.rhs(0, np.full(80, 2.0))[0] == pytest.approx(2**0.7 - 2 / 3 - 25)


def test_a_term_that_stands_twice_is_computed_once(compiled):
    model = gg.Model({"u": "-u*exp(-20/v)", "v": "u*exp(-20/v) + erf(3*u)"})
    gg.discretize(gg.Problem(model, gg.Mesh([0, 1]), {"u": 1, "v": 1}, (0, 1))).rhs(0, [1, 1])
    assert sum(source.count('call double @"exp"') for source in compiled) == 1


def test_the_code_of_the_oldest_forms_is_freed_unless_it_is_in_use():
    scaled = Kernel(lambda factor, x: factor * x)
    first = weakref.ref(scaled.compiled(flattened((Unrolled(2), 1.0)).form).code)
    held = scaled.bound(Unrolled(3))
    assert held(2.0) == 6
    for factor in range(4, 140):
        scaled.bound(Unrolled(factor))(1.0)
    assert (first(), held(5.0)) == (None, 15)


def test_code_is_freed_by_a_compilation_and_not_by_a_finalizer_which_would_drop_ctrl_c(monkeypatch):
    gc.collect()
    kernel, closed = Kernel(lambda x: 2 * x), []
    assert kernel.bound()(1.0) == 2
    dispose = llvm.ExecutionEngine._dispose
    monkeypatch.setattr(llvm.ExecutionEngine, "_dispose", lambda e: closed.append(dispose(e)))
    del kernel
    gc.collect()
    assert not closed
    assert Kernel(lambda x: 3 * x).bound()(1.0) == 3
    assert closed


@pytest.mark.slow
def test_a_model_keeps_little_memory():
    done = run_python(
        "import psutil, gg_mol as gg\n"
        "def solve(k):\n"
        "    model = gg.Model({'u': f'-u^{k}'}, {'u': 1})\n"
        "    gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {'u': 1}, (0, 1)))\n"
        "    return psutil.Process().memory_info().rss\n"
        "used = [solve(k) for k in range(10, 40)]\n"
        "print((used[-1] - used[9]) / 20e6)"
    )
    assert float(done.stdout) < 1.5, "megabytes a model; a code generator for each kernel takes 4"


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
    product = Kernel(lambda a, b: a * b).bound()
    assert product(1e-300, 1e-5) == 1e-300 * 1e-5
    assert (product(1e-300, 1e-10) == 0) == (platform.machine() in ("x86_64", "AMD64"))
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
