import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gg_mol as gg
from gg_mol.storage.case_data import problem_data, problem_from
from gg_mol.storage.case_files import case_path, read_toml

EVERYTHING = """
name = "Gewebe \u00e4"
t_span = [0, 0.5]
mean = { u = "integral" }
exact = { v = "0" }

[model]
reaction = { u = "-k*u", v = "a*b*c*u" }
diffusivity = { u = "D" }
bounds = { u = [0, inf] }

[parameters]
k = "1 + x"
D = { kind = "step", left = 1, right = 2, at = 1.3 }
a = { path = "tissue.csv", steps = true }
b = { kind = "random-layers", low = 1, high = 2, layers = 3, seed = 1, start = 1, stop = 2 }
c = { kind = "square-wave", low = 1, high = 2, period = 0.3 }

[mesh]
start = 1
stop = 2
cells = 4
geometry = "cylinder"
fit = "D"

[initial]
u = [1, 2, 3, 4]
v = { kind = "table", x = [0, 3], values = [0, 1] }

[boundary.u]
left = { kind = "dirichlet", value = "exp(-t)" }
right = { kind = "robin", a = 1, b = 2, g = 3 }

[solve]
method = "ars222"
dt = 0.05
"""
PERIODIC = case_path("periodic").read_text()


@pytest.fixture
def load(tmp_path):
    (tmp_path / "tissue.csv").write_text("1,5\n1.5,6\n2,7\n")

    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return gg.load_case(tmp_path / "case.toml")

    return write_and_load


def test_a_file_says_what_python_says(load):
    parameters = {"k": "1 + x", "D": gg.profiles.Step(1, 2, 1.3)}
    parameters["a"] = gg.profiles.Step(5, 6, 1.5)
    parameters["b"] = gg.profiles.RandomLayers(1, 2, 3, 1, 1, 2)
    parameters["c"] = gg.profiles.SquareWave(1, 2, 0.3)
    problem = gg.Problem(
        gg.Model({"u": "-k*u", "v": "a*b*c*u"}, {"u": "D"}, parameters),
        gg.Mesh.fitted(1, 2, 4, 1.3, "cylinder"),
        {"u": [1, 2, 3, 4], "v": "x/3"},
        (0, 0.5),
        "integral",
        {"u": (gg.Dirichlet("exp(-t)"), gg.Robin(1, 2, 3))},
    )
    loaded = load(EVERYTHING)
    assert gg.solve(loaded).y == pytest.approx(gg.solve(problem, "ars222", dt=0.05).y, abs=1e-12)
    again = problem_from(json.loads(json.dumps(problem_data(loaded))))
    assert (gg.solve(again).y == gg.solve(loaded).y).all()


def test_the_default_options_belong_to_the_default_method(load):
    problem = load(EVERYTHING)
    assert gg.solve(problem, dt=0.25).stats.steps == 2
    options = gg.solve(problem, "bdf").options
    assert (set(options), options["rtol"], options["atol"]["u"]) == ({"rtol", "atol"}, 1e-6, 4e-9)
    assert (
        gg.solve(problem, "bdf").options
        == gg.solve(problem.replace(method=None, options={})).options
    )


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(load, encoding, newline):
    assert problem_data(load(EVERYTHING.replace("\n", newline), encoding)) == problem_data(
        load(EVERYTHING)
    )


def test_a_file_in_the_code_page_of_windows(load):
    assert problem_data(load(EVERYTHING, "cp1252")) == problem_data(load(EVERYTHING))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("diffusivity", "diffusivty", "'diffusivty': did you mean 'diffusivity'"),
        ("omega", "omga", "parameters.A.*did you mean 'omega'"),
        ('"sinusoid"', '"sinus"', "parameters.A.*did you mean 'sinusoid'"),
        ("cells = 200", "", "mesh.*'cells' is missing"),
        ("cells = 200", 'cells = "many"', "mesh.*cells must be a number"),
        ("d = 20", "d = 20,5", r"line 12.*\n  12 \| d = 20,5\n.*decimal mark"),
        ("d = 20", "d = .5", r"\n.*\n.*digit on each side"),
        ("d = 20", "d = 2*pi", r"\n.*\n.*need straight quotes"),
        ("d = 20", "d: 20", r"\n.*\n.*= in place of :"),
        ("d = 20", 'd = "2*x', r"\n.*\n.*not closed"),
        ("d = 20", "d = 20\nd = 30", r"\n  13 \| d = 30\n.*only once"),
        ("d = 20", "\u03bc = 20", r"\n.*\n.*name with such letters in quotes"),
        ("d = 20", 'd = { path = "C:\\data" }', r"\n.*\n.*single quotes"),
        ("cells = 200", 'cells = "2pi"', "mesh.*need a \\*"),
        ("cells = 200", 'cells = 200\nmean = "harmonic"', r"'mean' appears under \[mesh\]"),
        ("d*w", "dd*w", "reaction.u.*did you mean 'd'"),
        ("format = 3", "format = 4", "newer"),
        ("[mesh]", "[solve]\nmethod = 3\n[mesh]", "method"),
        pytest.param("d = 20", "d = " + "[" * 5000, "nested", id="deep"),
        pytest.param("d = 20", "d = 20\n#" + " " * 21_000_000, "size limit", id="large"),
    ],
)
def test_errors_name_the_file_the_key_and_the_fix(load, old, new, words):
    with pytest.raises(gg.InputError, match=r"case\.toml: .*" + words):
        load(PERIODIC.replace(old, new))


def test_unknown_cases():
    with pytest.raises(gg.InputError, match="did you mean 'periodic'"):
        gg.load_case("periodc")
    with pytest.raises(gg.InputError, match=r"nowhere\.toml.*No such file"):
        gg.load_case("nowhere.toml")


def paths(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        yield from paths(value, (*above, key)) if isinstance(value, dict) else ()


INLINE = EVERYTHING.replace('{ path = "tissue.csv", steps = true }', "2")
ANYTHING = st.recursive(
    st.booleans() | st.integers(-3, 30) | st.floats() | st.dates() | st.text("xu1(D", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["kind", "path", "u"]), inner)
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore::gg_mol.AccuracyWarning")  # odd values may well deserve one
@settings(max_examples=600)
@given(st.sampled_from(list(paths(read_toml(INLINE)))), ANYTHING)
def test_any_value_at_any_key_gives_a_system_or_an_input_error(path, value):
    table = data = read_toml(INLINE)
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    try:
        assert gg.discretize(problem_from(data)).size
    except gg.InputError:
        return


@given(st.integers(0, len(PERIODIC)), st.integers(0, 5), st.binary(max_size=5))
def test_any_damage_gives_a_problem_or_an_input_error(tmp_path_factory, at, cut, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(PERIODIC.encode()[:at] + junk + PERIODIC.encode()[at + cut :])
    try:
        assert gg.load_case(path).mesh.cells
    except gg.InputError:
        return


def test_a_span_typed_under_a_table_is_found(load):
    span = next(line for line in PERIODIC.splitlines() if line.startswith("t_span"))
    with pytest.raises(gg.InputError, match=r"'t_span' appears under \[initial\].*Move it"):
        load(PERIODIC.replace(span, "").replace("[initial]", f"[initial]\n{span}"))


def test_constant_expressions_and_any_letter_case(load):
    text = EVERYTHING
    for plain, other in {
        "stop = 2": 'stop = "2*\u03c0/pi"',
        "cells = 4": 'cells = "2^2"',
        "[0, 0.5]": '[0, "1/2"]',
        "dt = 0.05": 'dt = "5e-2"',
        "at = 1.3": 'at = "13/10"',
        "[1, 2, 3, 4]": '[1, 2, 3, "sqrt(16)"]',
        **{word: word.upper() for word in ("ars222", "dirichlet", "cylinder", "integral")},
        "square-wave": "Square_Wave",
    }.items():
        assert plain in text
        text = text.replace(plain, other)
    assert problem_data(load(text).replace(method="ars222")) == problem_data(load(EVERYTHING))
    assert gg.solve(load(text)).options["dt"] == 0.05
    assert gg.solve(load(text), "Radau").method == "radau"
