import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import random_expressions
from helpers import box, lp_gauge, needs_native
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import zonojax as zj
from zonojax.maths.affine.enclosure import enclosure_along
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.tape import Tape
from zonojax.maths.kernels import dispatch
from zonojax.maths.kernels.native.library import Library


@pytest.fixture(
    autouse=True, scope="module", params=[pytest.param("native", marks=needs_native), "jax"]
)
def path(request):
    """Each test runs on the native kernel, and on its twin."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "jax":
            patch.setattr(dispatch, "library", lambda: Library(None))
        yield request.param


def interval(lower, upper):
    return box([(upper - lower) / 2], [(upper + lower) / 2])


@pytest.mark.parametrize(
    ("function", "states", "slopes", "offset", "remainder"),
    [
        (jnp.sqrt, interval(1, 9), [0.25], 0.875, 0.125),
        (jnp.sqrt, interval(0, 4), [0.5], 0.25, 0.25),
        (jnp.sqrt, interval(-1, 4), [0.5], 0.25, 0.25),
        (lambda x: jnp.sign(x) * jnp.sqrt(abs(x)), interval(1, 9), [0.25], 0.875, 0.125),
        (lambda x: jnp.sign(x) * jnp.sqrt(abs(x)), interval(-9, -1), [0.25], -0.875, 0.125),
        (lambda x: 3 * jnp.sign(x) / 6 * (4 * abs(x)) ** 0.5, interval(-4, 4), [0.5], 0, 0.5),
        (lambda x: jnp.sqrt(abs(2 - x)) * jnp.sign(x - 2), interval(1, 11), [0.4], -0.7875, 0.6125),
        (lambda x: 1 / x, interval(1, 4), [-0.25], 1.125, 0.125),
        (jnp.prod, zj.Zonotope([1, 2], [[1, 0.5], [1, -0.5]]), [2, 1], -1.625, 0.625),
    ],
)
def test_known_enclosures(function, states, slopes, offset, remainder):
    found, count = zj.enclose(function, states), states.generators.shape[1]
    assert found.generators[0, :count] == pytest.approx(slopes @ states.generators, abs=1e-6)
    assert found.center[0] - slopes @ states.center == pytest.approx(offset, abs=1e-6)
    assert np.abs(found.generators[0, count:]).sum() == pytest.approx(remainder, abs=1e-6)


def operations(m):
    """Each is defined everywhere, for `jax.numpy` or for mpmath."""
    exact = m is mpmath
    larger, atan = (max, m.atan) if exact else (m.maximum, m.arctan)
    where = (lambda test, a, b: a if test else b) if exact else m.where
    return [
        lambda a, b: 0.3 * a - b + 1e3 - 1e3,
        lambda a, b: a * b,
        lambda a, b: a / (1 + b * b),
        lambda a, b: m.sqrt(abs(a)),
        lambda a, b: m.exp(m.tanh(a)),
        lambda a, b: m.log(0.01 + a**2),
        lambda a, b: m.sin(3 * a) + m.cos(b),
        lambda a, b: larger(a, b),
        lambda a, b: atan(a) ** 3,
        lambda a, b: abs(a) ** 1.3 - (0.5 + abs(b)) ** -0.7,
        lambda a, b: where(a > b, a - 1, 2 * b),
        lambda a, b: b * m.sign(a - b) / 3 * m.sqrt((1 + b * b) * abs(b - a) / 7),
    ]


def evaluate(m, program, x):
    values = list(x)
    for kind, first, second in program:
        values.append(
            operations(m)[kind](values[-1 - first % len(values)], values[second % len(values)])
        )
    return values[-3:]


STEPS = st.tuples(st.integers(0, 11), st.integers(0, 2), st.integers(0, 20))


@pytest.mark.parametrize("precision", ["float64", "float32"])
@settings(max_examples=12, phases=[Phase.generate])  # Shrinking would compile for minutes.
@given(st.lists(STEPS, min_size=4, max_size=8), st.integers(0, 2**32 - 1))
def test_random_expressions_against_200_bits(precision, program, seed):
    random, exact = np.random.default_rng(seed), np.vectorize(lambda v: mpmath.mpf(float(v)))
    tape = Tape(Graph(lambda x: jnp.stack(evaluate(jnp, program, x)), [3], float))
    for size in (0, 1e-12, 1e-7, 1e-4, 1e-2, 0.3, 3):
        center, generators = random.normal(size=3), size * random.normal(size=(3, 4))
        states = zj.Zonotope(*(jnp.asarray(part, precision) for part in (center, generators)))
        found = jax.device_get(enclosure_along(tape, states, jnp.zeros((2, 0), precision)))
        assert np.isfinite(found.error).all() or size > 1
        for point in np.clip(
            random.uniform(-2, 2, (10 * np.isfinite(found.error).all(), 4)), -1, 1
        ):
            with mpmath.workprec(200):
                shift = exact(states.generators) @ exact(point)
                true = np.array(evaluate(mpmath, program, exact(states.center) + shift))
                rest = true - exact(found.center) - exact(found.matrix) @ shift
                room = exact(np.abs(np.c_[found.own, found.error])).sum(axis=1)
                assert (abs(rest) <= room).all()
                assert ((exact(found.low) <= true) & (true <= exact(found.high))).all()


def array_style(x):
    matrix = jnp.outer(x, jnp.sin(x)).at[0, 1].set(2.0).at[jnp.array([1, 1]), 0].add(x[:2])
    summed = jax.lax.scan(lambda total, v: (0.5 * total + v**2, total), 0.0, x)[1]
    chosen = jax.lax.cond((x[0] > 0) & (x[1] < 9), lambda: x[1], lambda: 1 / x[2])
    guarded = jnp.where(x[0] > 0, 1.0, jnp.log(x[2]))
    parts = (
        matrix @ x + jnp.cumsum(x[::-1]),
        jnp.roll(summed, 1),
        jax.nn.sigmoid(jnp.clip(x, -1, 1)),
    )
    return jnp.r_[
        *parts, chosen + guarded, jnp.linalg.norm(x), x.max() + jnp.tan(x[2]) * jnp.sign(x[0])
    ]


def test_array_code_is_enclosed_jointly_and_tightly():
    states = box([0.02, 0.02, 0.02], [1, -0.5, 0])
    found, corners = zj.enclose(array_style, states), states.vertices()
    values = np.array(jax.jit(jax.vmap(array_style))(corners))
    assert max(lp_gauge(found.generators, value - found.center) for value in values) <= 1 + 1e-9
    assert (found.radius <= 0.6 * np.ptp(values, axis=0) + 1e-3).all()


def test_it_works_under_jit_vmap_and_grad_with_captured_values():
    def width(scale):
        states = zj.Zonotope(scale * jnp.array([1.0, 2]), scale * jnp.array([[0.2, 0.1], [0, 0.3]]))
        return zj.enclose(lambda x: jnp.sqrt(scale * x) * x[::-1], states).radius.sum()

    widths, slopes = jax.jit(jax.vmap(jax.value_and_grad(width)))(1 + jnp.array([-1e-6, 0, 1e-6]))
    assert float(slopes[1]) == pytest.approx(float(widths[2] - widths[0]) / 2e-6, rel=1e-6)


def test_a_pole_gives_nan_and_a_domain_can_avoid_it():
    assert np.isnan(zj.enclose(lambda x: 1 / x, interval(-1, 4)).radius).all()
    assert np.isfinite(zj.enclose(lambda x: 1 / x, interval(-1, 4), (1, 9)).radius).all()


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.floor(x), "floor"),
        (lambda x: x[x[0].astype(int)], "astype"),
        (lambda x: jnp.median(x), "median"),
        (lambda x: jnp.linalg.solve(jnp.diag(x), x), "solve"),
    ],
)
def test_a_refusal_names_what_the_user_wrote(function, name):
    with pytest.raises(zj.InputError, match=f"(?s){name}.*test_enclose.py"):
        zj.enclose(function, box([1, 1]))


HARD_CASES = {
    "guarded root": (lambda m, x: m.where(x > 0, m.sqrt(x), 0), -1, 4),
    "guarded logarithm": (lambda m, x: m.where(x > 0.1, m.log(x), x), 0.05, 2),
    "root of a maximum": (lambda m, x: m.sqrt(m.maximum(x, 0)), -3, 0.1),
    "high odd power": (lambda m, x: x**65, -1.1, -0.9),
    "high negative power": (lambda m, x: x**-66, -1.1, -0.9),
    "tiny absolute value": (lambda m, x: m.abs(x), -1e-30, 3e-30),
    "table": (lambda m, x: m.interp(x, np.array([0, 1, 1.5]), np.array([0, 2, -1.0])), -1, 3),
    "angle": (lambda m, x: m.arctan2(x, 1 - x), -0.5, 2),
    "angle across its jump": (lambda m, x: m.arctan2(x, x - 2), -0.5, 0.5),
    "polynomial": (lambda m, x: m.polyval(np.array([1, -2, 0.5]), x) + m.log2(x), 0.5, 2),
}


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_cases_are_enclosed_with_their_argument(name, precision):
    function, lower, upper = HARD_CASES[name]
    states = jax.tree.map(lambda leaf: np.asarray(leaf, precision), interval(lower, upper))
    found = zj.enclose(lambda x: function(jnp, x), states)
    points = np.linspace(-1, 1, 2001)
    with np.errstate(invalid="ignore"):
        true = function(np, states.center[0] + states.generators[0, 0] * points)
    rest = true - found.center[0] - found.generators[0, 0] * points
    room = np.abs(found.generators[0, 1:]).sum()
    assert np.abs(rest).max() <= room <= 2 * np.ptp(true)


@pytest.mark.slow
def test_hundreds_of_expressions_of_every_operation_in_both_precisions(path):
    escaping, samples = random_expressions.check(range(300), path)
    assert escaping == []
    assert samples > 300 * 1000


def test_a_tpu_s_coarse_curves_are_allowed_for(monkeypatch):
    """Its logarithm may be off by 4,030 units in the last place, as this mock's is."""
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(dispatch, "library", lambda: Library(None))
    monkeypatch.setattr(jnp, "log", lambda t: jax.lax.log(t) * (1 + 4030 * 2.0**-23))
    point = zj.Zonotope(jnp.float32([7]), jnp.zeros((1, 1), jnp.float32))
    found = zj.enclose(lambda x: jnp.r_[jax.lax.log(x), x * x], point)
    assert 1e-4 < abs(found.center[0] - np.log(7)) <= found.radius[0] < 0.05
    assert found.radius[1] < 1e-3


def test_the_reachable_set_of_six_tanks():
    outflow = np.sqrt(19.62) * np.array([0.015, 1, 0.015, 0.015, 0.015, 0.015])
    flows, first = outflow[:, None] * (np.eye(6, k=-1) - np.eye(6)), np.eye(6)[0]

    def step(index, states):
        moved = zj.enclose(
            lambda x: x + 0.5 * (flows @ jnp.sqrt(x) + first * (0.14 - 0.01 * x[5])), states
        )
        new = jnp.c_[moved.generators[:, -12:], 0.0025 * first]
        placed = jax.lax.dynamic_update_slice(moved.generators[:, :-12], new, (0, 6 + 13 * index))
        return zj.Zonotope(moved.center, placed)

    start = zj.Zonotope(jnp.array([2.0, 4, 4, 2, 10, 4]), 0.2 * jnp.eye(6, 6 + 13 * 200))
    assert 0.54 < 2 * jax.lax.fori_loop(0, 200, step, start).radius.mean() < 0.555 * 1.02
