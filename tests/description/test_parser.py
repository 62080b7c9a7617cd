import contextlib
import math

import numpy as np
import pytest
import scipy.special
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gg_mol as gg
from gg_mol.expressions.parser import parse
from gg_mol.expressions.switches import switch_points
from gg_mol.expressions.symbolic import derivative, symbol, symbolic
from gg_mol.expressions.text import as_text
from gg_mol.expressions.trees import evaluate, names_of

VALUES = {
    "2^3^2": 512,
    "-u^2 + 1/4": 0,
    "2*u^-1": 4,
    "S + N*E - I/beta + gamma^lambda": 2 + 4 - 1 + 4,
    "where(0 < u <= 0.5 and not u > 1, 3, 4) + (u > 1)": 3,
    "1 if u < 0 or u > 1 else 2": 2,
    "Piecewise((1, u < 0), (2, u < 1), (3, True))": 2,
    "max(u, 0.2, -1) + min(u, 2) + abs(-u) + sign(u) + heaviside(u - 1)": 2.5,
    "erf(u) + erfc(u) + asin(u) + acos(u)": 1 + math.pi / 2,
    "atan(tan(u)) + log(exp(u)) + sqrt(u)^2 + cosh(u)^2 - sinh(u)^2": 2.5,
    "ln(np.exp(u)) + arctan(0*u) + math.pi - numpy.pi + np.log(np.e) + np.power(u, 2)": 1.75,
    "2\u00b7u \u2212 (1 + u)\u00b2 + 10\u207b\u00b9\u00d75 + u\u207b\u00b2 + \u221a(4)": 5.25,
    "u.^2 + u .* 2. + 2.*u + np.maximum(u, 1)./2": 2.75,
    "2*(u > 0 and u \u2264 1) + (u < 0 or u > 1) + (not u < 0)": 3,
    "sin(pi*u)\n + cos(pi*u) + tanh(0*u) + 1.e-1 + .4": 1.5,
}
NAMES = dict.fromkeys(("S", "N", "E", "I", "beta", "gamma", "lambda"), 2.0)


@pytest.mark.parametrize(("text", "value"), VALUES.items())
def test_meaning_in_numpy_and_after_a_round_trip(text, value):
    for expression in (parse(text), parse(as_text(symbolic(text)))):
        assert evaluate(expression, NAMES | {"u": 0.5}) == pytest.approx(value)


def test_meaning_and_slope_in_a_kernel():
    reaction = {"u": 0} | {f"f{k}": text for k, text in enumerate(VALUES)}
    start = dict.fromkeys(reaction, 0.5)
    system = gg.discretize(
        gg.Problem(gg.Model(reaction, None, NAMES), gg.Mesh([0, 1]), start, (0, 1))
    )
    assert system.rhs(0, system.y0)[1:] == pytest.approx(list(VALUES.values()))
    y = system.y0 - 0.1
    slope = (system.rhs(0, y + 1e-6) - system.rhs(0, y - 1e-6)) / 2e-6
    assert system.jacobian(0, y).toarray()[:, 0] == pytest.approx(slope, abs=1e-7)


def test_sympy_input_goes_by_name():
    u, big_e = sp.symbols("u E", positive=True)
    model = gg.Model({"u": sp.E * u + big_e * sp.Rational(1, 3)}, parameters={"E": 3})
    assert evaluate(parse(model.reaction["u"]), {"u": 1, "E": 3}) == pytest.approx(math.e + 1)
    with pytest.raises(gg.InputError, match="symbol"):
        gg.Model({"u": sp.Symbol("u + 1")})


def test_the_derivative_of_a_power_is_finite_at_zero():
    slope = as_text(derivative(symbolic("u^m"), symbol("u")))
    assert evaluate(parse(slope), {"u": 0.0, "m": 2.0}) == 0


def test_a_profile_is_evaluated_as_typed():
    """Rearranged, the exponential is a product of two factors that overflow."""
    start = {"u": "1/(1 + exp((x - 0.74)/0.001))"}
    problem = gg.Problem(gg.Model({"u": 0}), gg.Mesh.uniform(0, 1, 20), start, (0, 1))
    assert gg.discretize(problem).y0.mean() == pytest.approx(0.74, abs=1e-12)


def test_switches_are_found_where_the_test_is_a_line():
    text = "abs(2*(x - a)/4) + max(-x, -3, u) + (1 - x*a < 0) + sign(x*x - 9) + heaviside(1/x - 5)"
    assert switch_points(parse(text), {"a": 0.5}) == [0.5, 2, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("u.real", "only numbers|syntax"),
        ("u[0]", "not allowed"),
        ("sine(u)", "did you mean 'sin'"),
        ("2u", "2\\*u"),
        ("2\u03c0", "2\\*u"),
        ("u(1 - u)", r"u\*\(\.\.\.\)"),
        ("A(x)", "without arguments"),
        ("(1 - u)(u - 2)", "need a \\*"),
        ("sin^2(x)", r"sin\(x\)\^2"),
        ("np.max(u)", "non-local"),
        ("0,5*u", "decimal mark"),
        ("u and 1", "must compare"),
        ("(u > 0) & (u < 1)", "with and"),
        ("epx(u)", "did you mean 'exp'"),
        ("0x10", "not a number"),
        ("u # note", "not allowed"),
        ("", "empty"),
        ("u == 1", "must compare"),
        ("1/0", "finite"),
        ("sqrt(-1)", "finite"),
        ("1e999", "finite"),
        ("9**9**9**9", "limit"),
        ("u^1000000", "limit"),
        ("u/(1 - 1)", "finite"),
        ("exp(exp(exp(exp(9))))", "finite"),
        pytest.param("sin(" * 60 + "u" + ")" * 60, "nested", id="deep"),
        pytest.param("(" * 5000 + "u" + ")" * 5000, "nested", id="brackets"),
        pytest.param("-" * 20000 + "u", "nested", id="signs"),
        pytest.param("u+" * 30000 + "u", "length limit", id="long"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(gg.InputError, match=words):
        parse(text)


@pytest.mark.parametrize(
    "text", ["(((2*u)^999)^999)^999", "((u^999)^999)^999", "exp(9999*9999*log(2*u))"]
)
def test_what_sympy_would_labour_over_never_reaches_it(text):
    with pytest.raises(gg.InputError, match=r"finite|limit"):
        symbolic(text)


UNARY = ("-", "exp", "log", "sqrt", "abs", "tan", "asin", "sign", "heaviside", "erf")
TREES = st.recursive(
    st.sampled_from(["u", "x", "0", "1", "2", "9", "0.5", "1e300", "pi", "lambda"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {sign} {{}})" for sign in "+-*/^<"),
                *(f"{name}({{}})" for name in UNARY),
                *("max({}, {})", "min({}, {})", "where({} < {}, {}, 1)"),
            ]
        ),
        inner,
        inner,
        inner,
    ),
    max_leaves=20,
)


@settings(max_examples=400)
@given(TREES | st.text("u x019.e+-*/^(),<>=_") | st.text())
def test_any_text_gives_a_usable_expression_or_an_input_error(text):
    with contextlib.suppress(gg.InputError):
        tree = parse(text)
        values = dict.fromkeys(names_of(tree), 0.7)
        assert isinstance(float(evaluate(tree, values)), float)
        slope = parse(as_text(derivative(symbolic(text), symbol("u"))))
        assert isinstance(float(evaluate(slope, values)), float)


@pytest.mark.parametrize(
    "name",
    [
        "log2",
        "log1p",
        "expm1",
        "exp2",
        "ceil",
        "cbrt",
        "square",
        "arcsinh",
        "arccosh",
        "arctanh",
        "erfcx",
    ],
)
def test_a_hint_is_the_same_function(name):
    with pytest.raises(gg.InputError, match="write") as refusal:
        parse(f"{name}(u)")
    u = 1.3 if name == "arccosh" else -0.3 if name == "cbrt" else 0.3
    hinted = evaluate(parse(str(refusal.value).partition("write ")[2]), {"u": u})
    assert hinted == pytest.approx((getattr(np, name, None) or getattr(scipy.special, name))(u))


@pytest.mark.parametrize(
    "text", ["sinc(u)", "erfi(u)", "atan2(u, v)", "logit(u)", "u2", "uv", "u\u00b2v", "e^u"]
)
def test_no_hint_drops_a_part_of_the_mathematics(text):
    with pytest.raises(gg.InputError) as refusal:
        gg.Model({"u": text, "v": 0}, parameters={"E": 1})
    assert "did you mean" not in str(refusal.value)


def test_symbols_mean_the_same_in_every_place():
    def solved(pi, squared, mu):
        model = gg.Model(
            {"u": f"-{mu}*u{squared} + k"},
            {"u": f"1/{pi}{squared}"},
            {"\u03bc": 2, "k": f"{mu}/{pi}"},
        )
        ends = {"u": (gg.Dirichlet(f"sin({pi}*t){squared}"), gg.Robin(f"2*{pi}", 1, mu))}
        problem = gg.Problem(
            model, gg.Mesh.uniform(0, 1, 8), {"u": f"x{squared}*{pi}"}, (0, 1), boundary=ends
        )
        return gg.solve(problem.replace(parameters={mu: 3})).y

    assert (solved("\u03c0", "\u00b2", "\u00b5") == solved("pi", "^2", "\u03bc")).all()


def test_a_users_own_name_wins_over_a_symbol():
    own = {"\u03c0": 3, "s\u00b2": 5, "s": 2, "\u00b5": 7, "\u03bc": 11, "ln": 13}
    text = "\u03c0 + s\u00b2 + s\u00b3^2 + \u00b5 - \u03bc + ln"
    model = gg.Model({"u": text, "v": "k"}, parameters=own | {"k": text})
    system = gg.discretize(gg.Problem(model, gg.Mesh([0, 1]), {"u": text, "v": 0}, (0, 1)))
    assert [system.y0[0], *system.rhs(0, system.y0)] == pytest.approx([81] * 3)
