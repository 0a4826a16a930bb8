"""A box's passage through a sample, against closed forms in which its bounds are attained."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import zonojax as zj
from zonojax.core.systems.enclosures import passage_from
from zonojax.maths.numerics.precision import in_precision

compiled_passage = eqx.filter_jit(passage_from)


def maps_of(rates, n, sample_time, intervals=(), unit=1, **more):
    intervals = dict(intervals)
    plant = zj.nonlinear_plant(
        rates=rates,
        outputs=lambda x, *_: x,
        sample_time=sample_time,
        parameters=intervals,
        initial_set=box([0.1 * unit] * n, [0.5 * unit] * n),
        disturbance=0,
        noise=0.01,
        **more,
    )
    return plant.equations.maps(intervals)


def passed(maps, low, high, push=0.0, delays=None, precision="float64"):
    """The ends of the last box, and the tube. A signal of up to `push` adds to each rate."""
    low, high, none = np.array(low, float), np.array(high, float), np.zeros(0)
    signals = box(np.full(len(low), push * maps.sample_time))
    start = zj.Interval((low + high) / 2, (high - low) / 2)
    given = in_precision((maps, start, none, none, signals, delays), precision)
    found = compiled_passage(*given)
    assert found.end.center.dtype == precision
    center, radius = np.asarray(found.end.center, float), np.asarray(found.end.spread, float)
    return np.array([center - radius, center + radius]), np.asarray(found.tube, float)


def assert_holds_closely(ends, low, high, excess):
    assert (ends[0] <= low).all() and (ends[1] >= high).all()
    assert (ends[1] - ends[0] <= (1 + excess) * np.subtract(high, low)).all()


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_a_tank_that_may_run_dry(unit, precision):
    """√x falls at the rate k / 2, until it is 0."""
    maps = maps_of(lambda x, u: -0.3 * jnp.sqrt(unit * x), 1, 4, unit=unit, domain=([0], [unit]))
    ends, tube = passed(maps, [0.25 * unit], [unit], precision=precision)
    assert_holds_closely(ends, 0, 0.4**2 * unit, 0.15)
    assert tube[0] <= 0 and unit <= tube[1] <= 1.001 * unit


def test_growth_with_a_parameter_and_a_signal_at_their_bounds():
    maps = maps_of(lambda x, u, p: p["k"] * x, 1, 2, {"k": zj.Interval(0.5, 0.1)}, substeps=2)
    low = (1 - 0.1 / 0.4) * np.exp(0.8) + 0.1 / 0.4
    high = (2 + 0.1 / 0.6) * np.exp(1.2) - 0.1 / 0.6
    ends, tube = passed(maps, [1], [2], push=0.1)
    assert_holds_closely(ends, low, high, 0.1)
    assert tube[0] <= 1 and tube[1] >= high


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_constant_rates_leave_only_rounding(precision):
    maps = maps_of(lambda x, u: 0 * x + np.array([0.3, -0.7]), 2, 3)
    ends = passed(maps, [1000, 0], [1001, 1], push=0.1, precision=precision)[0]
    assert_holds_closely(ends, [1000.6, -2.4], [1002.2, -0.8], 0.2)


def test_a_rate_that_curves_within_one_step():
    """The first state is t⁴ / 4. Its rate in the middle of the step would give half of that."""
    for substeps in 1, 10, 100:
        maps = maps_of(lambda x, u: jnp.stack([x[1] ** 3, 1 + 0 * x[1]]), 2, 1, substeps=substeps)
        ends = passed(maps, [0, 0], [0, 0])[0]
        assert ends[0, 0] <= 0.25 <= ends[1, 0] <= 0.25 + 1.2 / substeps


def test_a_step_of_uncertain_length():
    maps = maps_of(lambda x, u: 0 * x + np.array([1.0, -1]), 2, 1)
    ends = passed(maps, [0, 0], [0, 0], delays=(np.array(0.5), np.array(0.25)))[0]
    assert_holds_closely(ends, [1.25, -1.75], [1.75, -1.25], 0.01)


def test_a_box_that_turns_grows_as_the_inequalities_say():
    """The radii follow dr/dt = |A| r, with an error of the first order in the step."""
    for substeps in 4, 16, 64:
        maps = maps_of(lambda x, u: jnp.stack([x[1], -x[0]]), 2, 1, substeps=substeps)
        assert_holds_closely(passed(maps, [-1, -1], [1, 1])[0], -np.e, np.e, 1.1 / substeps)


@pytest.mark.filterwarnings("ignore:.*too fast")
def test_a_solution_that_escapes_is_not_bounded():
    ends, tube = passed(maps_of(lambda x, u: x * x, 1, 1), [0.5], [1.1])
    assert np.isnan(ends).all() and tube.tolist() == [[-np.inf], [np.inf]]


def levels(x, xp=np):
    drop = x[0] - x[1]
    flow = 0.2 * xp.sign(drop) * xp.sqrt(xp.abs(drop))
    return xp.stack([0.05 - flow, flow - 0.1 * x[1]])


@pytest.fixture(scope="module")
def two_tanks():
    return maps_of(lambda x, u: levels(x, jnp), 2, 8)


unit_pairs = st.lists(st.floats(0, 1), min_size=2, max_size=2).map(np.array)


@given(unit_pairs, unit_pairs)
def test_tanks_whose_levels_cross(two_tanks, low, widths):
    """Each level raises the other's rate, so two corners bound all solutions."""

    def reached(x, push):
        found = solve_ivp(lambda _, x: levels(x) + push, (0, 8), x, rtol=1e-9, atol=1e-11)
        return found.y

    high = low + 0.1 + widths
    lowest, highest = reached(low, -0.01), reached(high, 0.01)
    ends, tube = passed(two_tanks, low, high, push=0.01)
    excess = np.array([lowest[:, -1] - ends[0], ends[1] - highest[:, -1]])
    longest_path = max(np.abs(np.diff(own)).sum(axis=1).max() for own in (lowest, highest))
    assert (excess >= 0).all() and (excess <= 0.25 * longest_path).all()
    assert (tube[0] <= lowest.min(axis=1)).all() and (tube[1] >= highest.max(axis=1)).all()


def test_a_passage_has_no_gradient(two_tanks):
    def width(radius):
        none = jnp.zeros(0)
        start = zj.Interval(jnp.array([0.5, 0.4]), radius)
        return passage_from(two_tanks, start, none, none, box([0.1, 0.1])).end.spread.sum()

    assert jax.grad(width)(jnp.ones(2)).tolist() == [0, 0]
