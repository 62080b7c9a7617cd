"""Equations as MathML, which browsers typeset with no script and no network.

An expression keeps the order and the grouping in which it was typed. SymPy's printer does not,
even without evaluation: it shows a - (b - c) as a - b - c, and sorts factors and arguments.
"""

from __future__ import annotations

import html
import itertools
import unicodedata
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from gg_mol.description.boundary import Condition, Flux
from gg_mol.description.mesh import GEOMETRIES
from gg_mol.description.model import Model
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.expressions.parser import parse, reduction_in
from gg_mol.expressions.text import is_zero
from gg_mol.expressions.trees import Node, Tree, quotient

_OR, _AND, _SUM, _PRODUCT, _POWER, _ATOM = range(6)  # precedences
_GREEK = {
    unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower(): letter
    for letter in map(chr, range(0x3B1, 0x3CA))
}
_RELATIONS = {"<": "&lt;", "<=": "&le;", ">": "&gt;", ">=": "&ge;"}
_PLUS, _MINUS, _EQUALS = "<mo>+</mo>", "<mo>&minus;</mo>", "<mo>=</mo>"
_THIN_SPACE = '<mspace width="0.17em"/>'
_PARTIAL = '<mi mathvariant="normal">&part;</mi>'


class _Element(NamedTuple):
    """One element of MathML, with the precedence of its outermost operation."""

    code: str
    precedence: int = _ATOM

    def as_operand(self, precedence: int) -> str:
        return self.code if self.precedence >= precedence else _bracketed(self.code)


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _bracketed(code: str, left: str = "(", right: str = ")") -> str:
    is_tall = "<mfrac>" in code or "<mtable" in code
    tag = '<mo lspace="0" rspace="0"' + ("" if is_tall else ' stretchy="false"') + ">{}</mo>"
    return _row(tag.format(left), code, tag.format(right))


def _derivative(of: str, along: str = "x") -> str:
    return f"<mfrac>{_row(_PARTIAL, of)}{_row(_PARTIAL, f'<mi>{along}</mi>')}</mfrac>"


def _word(text: str) -> str:
    return f"<mtext>&nbsp;{text}&nbsp;</mtext>"


def _name(name: str) -> str:
    if name.startswith(("dx(", "dy(")):
        return _derivative(_name(name[3:-1]), name[1])
    if name.startswith("flux("):
        return f"<msub><mi>F</mi>{_name(name[5:-1])}</msub>"
    if found := reduction_in(name):
        function, inside = found[0], _typeset(parse(found[1]))
        if function == "integral":
            measure = '<mi mathvariant="normal">d</mi><mi>V</mi>'
            return _row("<mo>&int;</mo>", inside.as_operand(_PRODUCT), _THIN_SPACE, measure)
        return f"<msub>{_bracketed(inside.code, '[', ']')}<mtext>{function}</mtext></msub>"
    stem, _, index = name.partition("_")
    if stem and index:
        return f"<msub>{_name(stem)}{_name(index)}</msub>"
    tag = "mn" if name.isdigit() else "mi"
    return f"<{tag}>{html.escape(_GREEK.get(name, name))}</{tag}>"


def _number(value: float) -> _Element:
    digits, _, power = f"{value:.15g}".partition("e")
    if digits.endswith("00000") or digits.startswith("0.000"):
        digits, _, power = np.format_float_scientific(value, 14, trim="-").partition("e")
    if not power:
        return _Element(f"<mn>{digits}</mn>")
    tens = f"<msup><mn>10</mn><mn>{str(int(power)).replace('-', '&minus;')}</mn></msup>"
    if digits == "1":
        return _Element(tens, _POWER)
    return _Element(_row(f"<mn>{digits}</mn><mo>&times;</mo>", tens), _PRODUCT)


def _product(factors: list[_Element]) -> _Element:
    if len(factors) == 1:
        return factors[0]
    parts = []
    for index, factor in enumerate(factors):
        code = factor.as_operand(_PRODUCT)
        starts_with_digit = code.replace("<mrow>", "").replace("<msup>", "").startswith("<mn>")
        parts += ["<mo>&middot;</mo>" if starts_with_digit else _THIN_SPACE] * (index > 0) + [code]
    return _Element(_row(*parts), _PRODUCT)


def _typeset(tree: Tree) -> _Element:
    if not isinstance(tree, Node):
        return _Element(_name(tree)) if isinstance(tree, str) else _number(tree)
    parts = [_typeset(operand) for operand in tree.operands]
    match tree.operation:
        case "pi":
            return _Element(_name("pi"))
        case "sum":
            terms = [parts[0].as_operand(_SUM)]
            for part, minus in zip(parts[1:], tree.inverted[1:], strict=True):
                terms += [_MINUS if minus else _PLUS, part.as_operand(_PRODUCT)]
            return _Element(_row(*terms), _SUM)
        case "negative":
            return _Element(_row(_MINUS, parts[0].as_operand(_PRODUCT)), _SUM)
        case "product":
            return _quotient(tree, parts)
        case "power":
            return _Element(f"<msup>{parts[0].as_operand(_ATOM)}{parts[1].code}</msup>", _POWER)
        case "sqrt":
            return _Element(f"<msqrt>{parts[0].code}</msqrt>", _POWER)
        case "abs":
            return _Element(_bracketed(parts[0].code, "|", "|"))
        case "piecewise":
            return _cases(parts)
        case "true":
            return _Element(_word("true"))
        case "not":
            return _Element(_row(_word("not"), _bracketed(parts[0].code)), _SUM)
        case "and" | "or":
            precedence = _AND if tree.operation == "and" else _OR
            operands = (part.as_operand(precedence) for part in parts)
            return _Element(_row(_word(tree.operation).join(operands)), precedence)
        case sign if sign in _RELATIONS:
            return _Element(
                _row(parts[0].code, f"<mo>{_RELATIONS[sign]}</mo>", parts[1].code), _SUM
            )
    arguments = _bracketed("<mo>,</mo>".join(part.code for part in parts))
    return _Element(_row(f"<mi>{tree.operation}</mi>", arguments), _POWER)


def _quotient(tree: Node, parts: list[_Element]) -> _Element:
    if isinstance(first := tree.operands[0], Node) and first.operation == "negative":
        positive = Node("product", (first.operands[0], *tree.operands[1:]), tree.inverted)
        return _typeset(Node("negative", (positive,)))
    over, under = (
        [part for part, divides in zip(parts, tree.inverted, strict=True) if divides == side]
        for side in (False, True)
    )
    if not under:
        return _product(over)
    return _Element(f"<mfrac>{_product(over).code}{_product(under).code}</mfrac>", _POWER)


def _cases(parts: list[_Element]) -> _Element:
    conditions = [_word("if") + part.code for part in parts[1::2]] + [_word("otherwise")]
    rows = "".join(
        f"<mtr><mtd>{value.code}</mtd><mtd>{condition}</mtd></mtr>"
        for value, condition in zip(parts[::2], conditions, strict=True)
    )
    return _Element(_row("<mo>{</mo>", f"<mtable>{rows}</mtable>"), _SUM)


def _math(*parts: str) -> Markup:
    """Return a formula. All of a user's text in it has gone through `_name`, which escapes it."""
    return Markup(f'<math displaystyle="true">{"".join(parts)}</math>')


def _times(text: str, code: str) -> _Element:
    tree = parse(text)
    return _Element(code) if tree == 1 else _product([_typeset(tree), _Element(code)])


def definition(name: str, text: str) -> Markup:
    return _math(_name(name), _EQUALS, _typeset(parse(text)).code)


def equations(model: Model, geometry: str, dimensions: int) -> list[Markup]:
    radial = ("", "<mi>x</mi>", "<msup><mi>x</mi><mn>2</mn></msup>")[GEOMETRIES.index(geometry)]
    axes = [(terms_of(model), "x", radial), (terms_of(model, 1), "y", "")][:dimensions]

    def divergence(flux: _Element, x: str, area: str) -> str:
        inside = _product([_Element(area), flux]).code if area else flux.code
        outside = f"<mfrac><mn>1</mn>{area}</mfrac>{_THIN_SPACE}" * bool(area)
        return outside + _derivative("", x) + _bracketed(inside)

    def gradient(field: str, x: str) -> str:
        if not (partition := terms[Role.PARTITION].get(field)):
            return _derivative(_name(field), x)
        ratio = _typeset(quotient(field, parse(partition))).code
        return _times(partition, _row(_derivative("", x), _bracketed(ratio))).code

    terms, lines = terms_of(model), []
    for field, rate in (terms[Role.REACTION] | terms[Role.LUMPED]).items():
        y, capacity, right = _name(field), terms[Role.CAPACITY].get(field, "1"), []
        for (role, (sign, times)), (along, x, area) in itertools.product(TRANSPORT.items(), axes):
            if text := along[role].get(field):
                across = _derivative(y, "y" if x == "x" else "x")
                factor = {"y_x": gradient(field, x), "y_across": across, "y": y}.get(times)
                flux = _times(text, factor) if factor else _typeset(parse(text))
                right += [_MINUS if sign > 0 else _PLUS, divergence(flux, x, area)]
        if not is_zero(reaction := parse(rate)) or not right:
            right.insert(0, _typeset(reaction).as_operand(_SUM))
        change = _derivative(y, "t").replace("&part;", "d" if field in model.lumped else "&part;")
        left = "<mn>0</mn>" if is_zero(parse(capacity)) else _times(capacity, change).code
        if stored := terms[Role.STORAGE].get(field):
            left = _derivative("", "t") + _bracketed(_typeset(parse(stored)).code)
        lines.append(_math(left, _EQUALS, *right[right[0] == _PLUS :]))
    return lines


def condition(field: str, end: Condition, along: str, x: float) -> Markup | None:
    """Return the condition at one end, or None if it has data that no formula shows."""
    values = [end.value] if isinstance(end, Flux) else [end.a, end.b, end.g]
    if not all(isinstance(value, str | float) for value in values):
        return None
    *factors, given = map(str, values)
    y, place = _name(field), _typeset(parse(repr(x))).code
    pairs = zip(factors, (y, _derivative(y, along)), strict=False)
    terms = [_times(factor, of).code for factor, of in pairs if not is_zero(parse(factor))]
    left = _PLUS.join(terms) if factors else f"<mtext>inflow of&nbsp;</mtext>{y}"
    at = '<mspace width="0.6em"/>' + _word("at") + _row(f"<mi>{along}</mi>", _EQUALS, place)
    return _math(left, _EQUALS, _typeset(parse(given)).code, at)
