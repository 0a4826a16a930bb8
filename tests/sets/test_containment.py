import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, lp_gauge
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from set_helpers import assert_gradient, awkward, corners, hull_scale, kinds, seeds

import zonojax as zj
from zonojax import Zonotope
from zonojax.maths.numerics.precision import float64_enabled

traced = jax.jit(Zonotope.containment)


def in_type(dtype, *sets):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), sets)


def pair(random, n, m, k):
    outer = Zonotope(random.normal(size=n), random.normal(size=(n, m)))
    offsets = 0.3 * random.normal(size=(n, k + 1))
    return outer, Zonotope(outer.center + offsets[:, 0], offsets[:, 1:])


def rational_scale(outer, inner):
    """In three dimensions, from cross products in fractions. The outer set must not be flat."""
    exact = np.frompyfunc(lambda number: Fraction(float(number)), 1, 1)
    G, H = exact(np.asarray(outer.generators)), exact(np.asarray(inner.generators))
    offset = exact(np.asarray(inner.center)) - exact(np.asarray(outer.center))
    normals = [
        np.roll(a, 1) * np.roll(b, 2) - np.roll(a, 2) * np.roll(b, 1)
        for a, b in itertools.combinations(G.T, 2)
    ]
    supports = [abs(w @ G).sum() for w in normals]
    scales = [(abs(w @ offset) + abs(w @ H).sum()) / h for w, h in zip(normals, supports) if h]
    return max(scales, default=None)


@given(seeds)
def test_the_bounds_meet_at_the_scale_of_the_convex_hull(seed):
    outer, inner = pair(np.random.default_rng(seed), 3, 8, 8)
    found, expected = outer.containment(inner), hull_scale(outer, inner)
    np.testing.assert_allclose(found[2:], expected, rtol=1e-10)
    assert (found.inside, found.outside) == (expected < 1, expected > 1)
    assert outer.contains(inner) == found.inside


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(seeds, kinds, st.sampled_from([0, 0.01, 1]))
def test_the_bounds_hold_to_the_last_bit(dtype, seed, kind, change):
    random = np.random.default_rng(seed)
    generators = awkward(random, kind)
    center = random.normal(size=3) * np.abs(generators).sum(axis=1)
    mixing = 0.9 * np.eye(8) + change * random.normal(size=(8, 8))
    inner = Zonotope(center + 0.1 * generators[:, 0], generators @ mixing)
    outer, inner = in_type(dtype, Zonotope(center, generators), inner)
    found, exact = traced(outer, inner), rational_scale(outer, inner)
    assert found.upper.dtype == dtype
    assert not (found.inside and found.outside)
    if exact is not None:
        assert float(found.lower) <= exact <= float(found.upper)
    if kind in ("plain", "rows"):
        assert found.upper < 1.002 * found.lower


def test_sets_that_touch_are_settled_exactly_and_left_open_when_traced():
    outer = Zonotope([1, 2, 3], awkward(np.random.default_rng(3), "integer"))
    touching = Zonotope(outer.center + outer.generators.sum(axis=1) / 2, outer.generators / 2)
    edge = Zonotope(outer.center, -outer.generators)
    beyond = (1 + 2.0**-52) * (edge - edge.center) + edge.center
    assert outer.contains(touching)
    assert tuple(outer.containment(edge)) == (True, False, 1, 1, 1)
    assert outer.containment(beyond).outside
    assert not outer.contains(beyond)
    unsure = traced(outer, beyond)
    assert not unsure.inside and not unsure.outside
    assert traced(outer, outer).inside


@given(seeds, st.sampled_from(["integer", "parallel", "zeros"]))
def test_fractions_agree_with_cross_products(seed, kind):
    outer = Zonotope(np.zeros(3), awkward(np.random.default_rng(seed), kind))
    inner = Zonotope(np.zeros(3), np.random.default_rng(seed + 1).normal(size=(3, 8)))
    if scale := rational_scale(outer, inner):
        inner = inner * float(1 / scale)
        found, exact = outer.containment(inner), rational_scale(outer, inner)
        assert (found.inside, found.outside) == (exact <= 1, exact > 1)


def test_a_generator_of_the_outer_set_serves_only_once():
    outer = Zonotope([0, 0, 0], np.eye(3, 8))
    twice = Zonotope([0, 0, 0], np.eye(3, 8)[:, [0, 0, 1, 2, 3, 3, 3, 3]])
    assert not traced(outer, twice).inside


def test_flat_sets():
    def flat(*columns):
        return Zonotope(np.ones(3), np.pad(np.transpose(columns), ((0, 0), (0, 8 - len(columns)))))

    level, tilted = flat([1, 0, 0], [1, 1, 0]), flat([1, 0, 1], [0, 1, 1])
    assert traced(level, flat([0.9, 0.3, 0])).inside
    assert traced(level, flat([0.1, 0, 1e-30])).outside
    assert traced(tilted, flat([0.1, 0, 0.1001])).outside
    assert traced(tilted, flat([1.5, 0, 1.5])).outside
    assert tilted.containment(flat([0.5, 0.25, 0.75])).upper == 0.5
    assert tilted.containment(flat([0.1, 0.2, 0.3])).upper == np.inf  # In floats, .1 + .2 > .3.
    assert flat([0, 0, 0]).contains(flat([0, 0, 0]))
    assert flat([0, 0, 0]).containment(level).outside


def test_numbers_that_are_not_finite_prove_nothing():
    outer, inner = in_type("float64", *pair(np.random.default_rng(0), 3, 8, 8))
    for bad in (np.nan, np.inf):
        broken = Zonotope(inner.center, inner.generators.at[0, 0].set(bad))
        for sets in ((outer, broken), (broken, inner), (broken, broken)):
            found = Zonotope.containment(*sets)
            assert not found.inside and not found.outside


def test_rounding_host_data_to_float32_is_allowed_for():
    # In float32 the outer centre is 1e6, and the inner set would seem to fit.
    outer, inner = box([0.05], [1e6 + 0.03]), in_type("float32", box([0.04], [1e6]))[0]
    with float64_enabled(False):
        assert not jax.jit(lambda own: outer.contains(own))(inner)
        assert outer.containment(inner).outside


def test_few_inner_generators_are_exact_in_high_dimension():
    outer, inner = pair(np.random.default_rng(0), 7, 16, 3)
    expected = max(lp_gauge(outer.generators, x - outer.center) for x in corners(inner))
    np.testing.assert_allclose(outer.containment(inner)[2:], expected, rtol=1e-8)


def least_row_sum(outer, inner):
    """The linear programme of Sadraddini and Tedrake."""
    H = np.column_stack([inner.center - outer.center, inner.generators])
    m, k = outer.generators.shape[1], H.shape[1]
    equal, sums = np.kron(outer.generators, np.eye(k)), np.kron(np.eye(m), np.ones(k))
    limits, equations = np.c_[sums, sums, -np.ones(m)], np.c_[equal, -equal, np.zeros(H.size)]
    return linprog(np.eye(2 * m * k + 1)[-1], limits, np.zeros(m), equations, H.ravel()).fun


@pytest.mark.parametrize("seed", range(4))
def test_large_sets_get_bounds_near_the_best(seed):
    outer, inner = pair(np.random.default_rng(seed), 6, 9, 8)
    found, exact = outer.containment(inner), hull_scale(outer, inner)
    assert 0.95 * exact <= found.lower <= exact * (1 + 1e-9)
    assert exact <= found.upper <= 1.05 * least_row_sum(outer, inner)


def test_intervals_on_either_side():
    random = np.random.default_rng(0)
    inner = Zonotope(random.normal(size=9), random.normal(size=(9, 12)))
    limits = zj.Interval(np.zeros(9), random.uniform(10, 20, 9))
    expected = ((abs(inner.center) + inner.radius) / limits.radius).max()
    np.testing.assert_allclose(limits.containment(inner)[2:], expected, rtol=1e-10)
    assert box([1]).contains(zj.Interval([0.5], 0.5))
    assert not zj.Interval([0], 1).contains(zj.Interval([0.5], 0.51))
    assert zj.Interval([0], 1).contains([1])


def test_the_scale_has_a_gradient_and_is_batched():
    pairs = [pair(np.random.default_rng(seed), 2, 4, 3) for seed in range(3)]
    stacked = jax.tree.map(lambda *own: np.stack(own), *pairs)
    scales = assert_gradient(lambda sets: jax.vmap(Zonotope.containment)(*sets).scale, stacked)
    np.testing.assert_allclose(scales, [hull_scale(*sets) for sets in pairs], rtol=1e-9)


def test_generators_that_float32_flushes_to_zero_prove_nothing():
    outer = np.array([[1e-36, *[1e-38] * 4]], np.float32)
    inner = np.array([[1.03e-36]], np.float32)
    sets = (Zonotope(np.zeros(1, np.float32), own) for own in (outer, inner))
    assert not jax.jit(Zonotope.containment)(*sets).outside
