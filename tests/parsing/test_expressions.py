import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zonojax as zj
from zonojax.studies.parsing.expressions import parse

VALUES = {"x": 2.0, "lambda": 3.0, "θ": 0.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2**x**lambda", 256),
        ("x^-1 * 3 − 1e-1", 1.4),
        ("8 / x / 2 - 1 - 1", 0),
        ("where(x > 1 + θ, max(.5, 1.), 0) + (x <= 2) + (θ < 1)", 3),
        ("cos(pi)", -1),
        (7, 7),
        ("+".join(["x"] * 2000), 4000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert parse(text, VALUES)(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2 x", "character 3: expected an operator"),
        ("x + sqr(x)", "character 5: .*sqrt"),
        ("__import__('os')", "character 1: .*function"),
        ("x.real", "character 2"),
        ("min(x)", r"write min\(a, b\)"),
        ("(x", "character 3"),
        ("", "character 1"),
        ("1e999", "too large"),
        ("0 < x < 1", "do not chain"),
        ("(" * 99 + "x" + ")" * 99, "nested"),
        ("-" * 99 + "x", "nested"),
        ("x+" * 9999, "too many characters"),
        (["x"], "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_point_at_the_place(text, words):
    with pytest.raises(zj.InputError, match=words):
        parse(text, VALUES)


PIECES = st.sampled_from([*"x+-*/()^,<.e019 [\0²", "**", "sqrt(", "min(", "θ", "9e9", "٣"])


@settings(max_examples=1500)
@given(st.one_of(st.lists(PIECES, max_size=12).map("".join), st.text(max_size=20)))
def test_any_text_is_a_number_or_a_clear_error(text):
    try:
        value = parse(text, VALUES)(VALUES)
    except zj.InputError as error:
        assert "at character" in str(error)
    else:
        assert isinstance(value, float)


TREES = st.recursive(
    st.sampled_from(["x", "θ", "1.5", "3."]),
    lambda inner: st.tuples(
        st.sampled_from(
            ["{} + {}", "{} - {}", "{} * -{}", "({}) * {}", "{} / 4. * {}", "sin({}) ** 2 - {}"]
        ),
        inner,
        inner,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=8,
)


@given(TREES)
def test_precedence_is_python_s(text):
    assert parse(text, VALUES)(VALUES) == pytest.approx(eval(text, {"sin": math.sin}, VALUES))
