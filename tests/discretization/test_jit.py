"""The kernel cache, seen from fresh processes."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import run_python

SCRIPT = """
import gg_mol as gg
from numba.core import event
model = gg.Model({{"u": "-k*u"}}, {{"u": "1 + u"}}, {{"k": {k}}})
ends = {{"u": (gg.Dirichlet({end}), gg.Neumann(0))}}
problem = gg.Problem(model, gg.Mesh.uniform(0, 1, {cells}), {{"u": 1}}, (0, 1), {mean!r}, ends)
with event.install_recorder("numba:run_pass") as compiler:
    system = gg.discretize(problem)
    print(system.rhs(0, system.y0)[-1], bool(compiler.buffer))
"""


def run(cache, k=2, end=1, cells=5, mean="arithmetic"):
    script = SCRIPT.format(k=k, end=end, cells=cells, mean=mean)
    done = run_python(script, env=os.environ | {"GG_MOL_CACHE": str(cache)})
    assert done.returncode == 0, done.stderr
    value, has_compiled = done.stdout.split()
    return float(value), has_compiled == "True"


def test_only_new_equations_compile_and_damage_is_mended(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert [value for value, _ in pool.map(run, [tmp_path] * 2)] == [-2, -2]
    changed = run(tmp_path, k='"3 + 0*x"', end=7, cells=9, mean="harmonic")
    assert changed == (pytest.approx(-3), False)
    for index, path in enumerate(tmp_path.iterdir()):
        content = path.read_bytes()
        path.write_bytes(content[:100] if index % 2 else content[:900] + b"\0" * 99 + content[999:])
    assert run(tmp_path) == (-2, True)
    assert run(tmp_path) == (-2, False)


def test_a_cache_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this holds for root too
    assert run(tmp_path / "file" / "cache") == (-2, True)


def test_import_and_help_load_nothing_heavy():
    done = run_python(
        "import sys, gg_mol.cli\n"
        "sys.argv = ['gg-mol', '--help']\n"
        "try: gg_mol.cli.main()\n"
        "finally: print({'numba', 'sympy', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert "converge" in done.stdout
    assert done.stdout.endswith("set()\n")
