"""Imports point one way, and go round in no circle. Those for annotations alone do not count."""

import ast
import collections
import graphlib
import itertools
from pathlib import Path

import pytest

import gg_mol

ROOT = Path(gg_mol.__file__).parent
ORDER = [
    *("errors", "limits", "checks", "progress", "versions"),
    *("expressions", "description", "compiler", "linear", "systems", "discretization", "results"),
    *("storage", "integration", "refinement", "studies", "sweeps", "fronts", "models", "profiles"),
    *("presentation", "plots", "cli", "__main__"),
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(path): path.read_text() for path in ROOT.rglob("*.py")}


def is_convenience(node):
    """Say whether a function only imports something, and returns what that gives."""
    if not isinstance(node, ast.FunctionDef):
        return False
    body = node.body[bool(ast.get_docstring(node)) :]
    return [type(statement) for statement in body] == [ast.ImportFrom, ast.Return]


def imports(node):
    """Yield the modules of gg_mol that some code imports."""
    if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("gg_mol."):
        for alias in node.names:
            whole = f"{node.module}.{alias.name}".removeprefix("gg_mol.")
            yield from [name for name in (whole, whole.rpartition(".")[0]) if name in SOURCES][:1]
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    if not (is_for_types or is_convenience(node)):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


GRAPH = {name: set(imports(ast.parse(source))) for name, source in SOURCES.items()}


def edges(source, target):
    found = [(a, b) for a, imported in GRAPH.items() for b in imported]
    return [(a, b) for a, b in found if a.startswith(source) and b.startswith(target)]


def test_imports_are_found_inside_functions_but_not_in_conveniences():
    code = "def f():\n    from gg_mol.studies import runs\n    {}return runs"
    assert list(imports(ast.parse(code.format("f(); ")))) == ["studies.runs"]
    assert list(imports(ast.parse(code.format("")))) == []


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_from_those_before_it(package):
    assert edges(package, tuple(ORDER[ORDER.index(package) + 1 :])) == []


def test_every_package_has_its_place():
    assert {name.partition(".")[0] for name in SOURCES} == {"__init__", *ORDER}


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


def test_the_compiler_and_the_linear_solvers_know_no_pde():
    assert edges(("compiler", "linear"), ("expressions", "description")) == []


def test_methods_and_studies_know_only_the_door_of_the_discretization():
    above = edges(
        ("integration", "studies"),
        ("discretization", "linear.orderings", "linear.line", "linear.grid"),
    )
    assert {module for _, module in above} == {"discretization.finite_volumes"}
    assert [name for name, source in SOURCES.items() if "FiniteVolumeSystem" in source] == [
        name for name in SOURCES if name in ("discretization.compiled", above[0][1])
    ]


def test_no_guard_knows_another():
    guards = [name for name in SOURCES if name.startswith("integration.guards.")]
    guards.remove("integration.guards.record")
    assert len(guards) > 1
    assert [(a, b) for a, b in itertools.permutations(guards, 2) if b in GRAPH[a]] == []


def test_no_two_classes_share_a_name():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
