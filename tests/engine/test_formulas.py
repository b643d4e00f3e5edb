"""The formula language: its meaning, its refusals and its limits."""

import ast
import math
import random
import re

import numpy as np
import pytest
from support import config

import mdpcli
from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.codegen import Code
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import FormulaError, parse

FUNCTIONS = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "abs": abs,
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
}


def random_formula(rng, depth):
    """Text that is Python too, with few brackets, so that precedence matters."""
    if depth == 0:
        return rng.choice(["x", "y", "z", "2", "0.5", "1e-1", "3."])
    a, b, c = (random_formula(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            *(f"{a} {op} {b}" for op in ("+", "-", "*", "/", "**")),
            f"({a} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {b})",
            f"({a} < {b} <= {c})",
            f"(not {a} > {b} or {b} > {c} and {a} < {c})",
            f"({a} if {b} > 1 else {c})",
            f"-{a}",
            f"({a})",
            f"{rng.choice(['exp', 'log', 'sqrt', 'abs', 'floor', 'ceil'])}({a})",
            f"{rng.choice(['min', 'max'])}({a}, {b}, {c})",
        ]
    )


def test_meaning_is_pythons():
    rng, values, compared = random.Random(0), {"x": 1.3, "y": -0.7, "z": 2.1}, 0
    for _ in range(2000):
        text = random_formula(rng, 4)
        try:
            expected = float(
                eval(
                    re.sub(r"\b(floor|ceil)\(", r"_\1(", text),
                    {
                        **FUNCTIONS,
                        "_floor": lambda v: math.floor(v) * 1.0,
                        "_ceil": lambda v: math.ceil(v) * 1.0,
                        **values,
                    },
                )
            )
        except (ArithmeticError, ValueError, TypeError):
            continue
        (found,) = evaluate([parse(text.replace("**", rng.choice(["^", "**"])))], values)
        assert found == pytest.approx(expected, rel=1e-9, nan_ok=True) or np.isnan(found), text
        compared += not np.isnan(found)
    assert compared > 1200


def test_any_text_parses_or_gets_a_formula_error():
    rng, outcomes = random.Random(1), set()
    pieces = [
        *"xy1.()+-*/^<>=,'\"[]{}:;@\\ \n\0#λ²",
        "if",
        "else",
        "not",
        "and",
        "min",
        "exp",
        "1e",
        "__import__",
        "lambda",
    ]
    for _ in range(20_000):
        text = "".join(rng.choices(pieces, k=rng.randrange(9)))
        try:
            parse(text)
            outcomes.add("parsed")
        except FormulaError as error:
            assert str(error).endswith("^")
            outcomes.add("refused")
    assert outcomes == {"parsed", "refused"}


@pytest.mark.parametrize(
    ("text", "message", "place"),
    [
        ("x.real", "attribute access", 1),
        ("x[0]", "indexing", 1),
        ("1 + 'a'", "strings", 4),
        ("1 + open(x)", "unknown function `open`", 4),
        ("2 x", r"write `\*`", 2),
        ("x = 1", "`==`", 2),
        ("(x + 1", r"`\)` is missing", 6),
        ("crra(x)", "two arguments", 0),
        ("x if y", "`else` is missing", 6),
    ],
)
def test_refusals_point_at_the_place(text, message, place):
    with pytest.raises(FormulaError, match=message) as refusal:
        parse(text)
    assert str(refusal.value).splitlines()[1:] == [f"    {text}", " " * (4 + place) + "^"]


@pytest.mark.parametrize(
    "text",
    ["x" * 2001, "(" * 500 + "x" + ")" * 500, "-" * 1500 + "x", "x" + "+x" * 500, "x" + "^x" * 500],
)
def test_limits(text):
    with pytest.raises(FormulaError, match=r"at most 2,000 characters|100 levels deep"):
        parse(text)


def _model(reward, **keys):
    grid = {"min": -1.5, "max": 2.5, "size": 5}
    parts = {"states": {"x": grid}, "shocks": {"z": {"values": [0.5, 2]}}, "actions": {"y": "x"}}
    return config("custom", beta=0, **parts, reward=reward, next={"x": "y"}, **keys)


def test_compiled_code_means_what_numpy_does(monkeypatch):
    monkeypatch.setattr(budget, "MAX_INTERPRETED_ENTRIES", 0)
    terms = [
        "abs(x*y)^0.5 + (x + y)^2 + (x - y)^3 + 2^(x*y) - (x*z) / (3 + y)",
        "exp(x*y) + log(9 + x*y) + sqrt(9 + y*z) + floor(x*y) + ceil(-(y*z)) + min(x, "
        "y) + max(y, z)",
        "(x < y) + 2*(x <= y) + 4*(y > z) + 8*(y >= z) + 16*(x == y) + 32*(x != y)",
        "(x > 0 and y > 0) + 2*(x > 1 or y > 1) + 4*(not x > y) + (log(x*y) if x*y > 0 else 7)",
        "crra(9 + x*y, 2.5) + crra(9 + x*y, 1) + crra(9 + x*y, z) + crra(9 + x*y, z - 1)",
    ]
    text = " + ".join(f"({term})" for term in terms)
    mdp = mdpcli.build(_model(text))
    x, z, y = np.meshgrid(mdp.grids["x"], mdp.grids["z"], mdp.action_grid, indexing="ij")
    np.testing.assert_allclose(
        mdp.q_factor(0), evaluate([parse(text)], {"x": x, "y": y, "z": z})[0], rtol=1e-13
    )


def test_no_text_of_a_config_reaches_generated_code():
    given = _model("zebra*x*y - 31337*λ*lambda", parameters={"zebra": 4242, "λ": 1, "lambda": 2})
    program = mdpcli.build(given)._problem.operator.program
    source = Code(program, program.layout, (), program.reward, True, ["y"]).source
    assert "T.data" in source
    assert not re.search("zebra|31337|4242|λ|lambda", source)
    assert not any(
        isinstance(node, ast.Constant) and isinstance(node.value, str)
        for node in ast.walk(ast.parse(source))
    )


def test_definitions_cannot_blow_up():
    doubling = {f"d{k + 1}": f"(d{k} + d{k}) / 2" for k in range(199)}
    mdp = mdpcli.build(_model("d199 + y", define={"d0": "x", **doubling}))
    assert mdp.bellman(0)[:, 0].tolist() == (mdp.grids["x"] + 2.5).tolist()
