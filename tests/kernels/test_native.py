"""The native kernels against their JAX twins, HiGHS and exact arithmetic."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KINDS, lp_gauge, needs_native, programme
from hypothesis import given
from hypothesis import strategies as st

import zonojax as zj
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.kernels import solvers
from zonojax.maths.kernels.shares import safe_shares
from zonojax.maths.sets.gauge import factored_bound, verdict_bound
from zonojax.maths.sets.generator_factors import Factors

pytestmark = needs_native
seeds = st.integers(0, 2**32 - 1)
types = st.sampled_from(["float64", "float32"])
# Rows, states, the block's columns and the extra ones: below, at and past the vectors' widths.
SIZES = [(1, 1, 1, 1), (2, 3, 5, 0), (4, 4, 16, 9), (7, 5, 37, 3), (13, 9, 150, 20)]


@functools.cache
def forms(kernel, **options):
    """The kernel, and its twin."""
    twin = functools.partial(kernel.twin, jnp.array(True), **options)
    native = functools.partial(kernel, True, **options)
    return [
        jax.jit(lambda *arrays, form=form: jax.tree.leaves(form(*arrays)))
        for form in (native, twin)
    ]


def random_factors(seed, size, dtype):
    random, (rows, n, q, k) = np.random.default_rng(seed), size
    block = random.normal(size=(n, q)) * (np.arange(q) < random.integers(q + 1))
    parts = random.normal(size=(rows, n)), block, random.normal(size=(rows, k))
    return [part.astype(dtype) for part in parts]


def dense(matrix, block, extra):
    return np.hstack([matrix.astype(float) @ block, extra])


bounds_of = jax.jit(zj.gauge_bounds)


@given(seeds, st.sampled_from([(2, 2), (3, 7), (8, 33), (20, 70)]), st.sampled_from(KINDS))
@pytest.mark.parametrize("batch", range(4))
def test_the_simplex_method_agrees_with_highs(batch, seed, shape, kind):
    G, r = programme([seed, batch], *shape, kind)
    bounds, exact = bounds_of(G, r), lp_gauge(G, r)
    assert bounds.lower <= exact * (1 + 1e-8)
    np.testing.assert_allclose([bounds.lower, bounds.upper], exact, rtol=1e-6)


@given(seeds, st.sampled_from(KINDS), types)
def test_a_verdict_agrees_with_highs_and_with_the_twin(seed, kind, dtype):
    G, r = programme(seed, 6, 40, kind)
    exact, nothing = lp_gauge(G, r), np.zeros((6, 0), dtype)
    for gauge in (0.97, 1.03) if exact > 0 else ():
        generators, point = G.astype(dtype), (r * gauge / exact).astype(dtype)
        slack = 4 * np.finfo(dtype).eps * (abs(point) + abs(generators).sum(axis=1))
        for form in forms(solvers.direction, verdict_only=True):
            direction = form(nothing, nothing[:0], generators, point, slack)[0]
            assert (zj.checked_bound(generators, point, direction, slack) > 1) == (gauge > 1)


@given(seeds, types)
def test_a_point_off_a_flat_set_is_excluded(seed, dtype):
    G, r = programme(seed, 6, 40, "flat")
    normal = np.linalg.svd(G)[0][:, -1]
    G, r = G.astype(dtype), (0.01 * r + 0.01 * normal).astype(dtype)
    assert bounds_of(G, r).value == np.inf
    assert jax.jit(verdict_bound)(Factors.plain(G), r, None, True) > 1


def test_the_simplex_method_solves_a_large_degenerate_programme():
    G, r = programme(0, 120, 400, "integer")
    assert bounds_of(G, r).lower == pytest.approx(lp_gauge(G, r), rel=1e-7)


@given(seeds, st.sampled_from(SIZES), types)
def test_sums_and_gains_agree_with_numpy_and_the_twins(seed, size, dtype):
    factors, random = random_factors(seed, size, dtype), np.random.default_rng(seed)
    rows, n = size[:2]
    factors[2] = np.hstack([factors[2], np.eye(rows, dtype=dtype)])
    G, point = dense(*factors), random.normal(size=rows).astype(dtype)
    A, shared = (random.normal(size=(n, columns)).astype(dtype) for columns in (n, 1))
    X = dense(A, factors[1], np.pad(shared, ((0, 0), (0, factors[2].shape[1] - 1))))
    weighted = G / np.maximum(abs(G).sum(axis=0), 1e-300)
    cases = [
        (kernels.radius, (), abs(G).sum(axis=1)),
        (kernels.gram, (), G @ G.T),
        (kernels.kalman, (A, shared), X @ np.linalg.pinv(G)),
        (kernels.least_squares, (point,), np.linalg.solve(weighted @ G.T, point)),
    ]
    for kernel, others, expected in cases:
        for form in forms(kernel):
            (found,) = form(*factors, *others)
            assert found.dtype == dtype
            tolerance = 1e4 * np.finfo(dtype).eps * (abs(expected).max() + 1e-3)
            np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


@given(seeds, st.sampled_from(SIZES[2:]), types, st.sampled_from(["length", "weight", "girard"]))
def test_the_advance_encloses_and_gives_the_twin_s_set(seed, size, dtype, score):
    factors, rows, count = random_factors(seed, size, dtype), size[0], size[2] // 2 + 2
    weight = np.diag(np.arange(1.0, 1 + rows * (score == "weight"))).astype(dtype)
    options = {"count": count, "off_axis": score == "girard"}
    directions = np.vstack([np.eye(rows), np.random.default_rng(seed).normal(size=(20, rows))])
    native, twin, given_set = (
        abs(directions @ G).sum(axis=1)
        for G in [
            *(form(*factors, weight)[0] for form in forms(kernels.advance, **options)),
            dense(*factors),
        ]
    )
    # The product's own rounding is the observer's to allow for.
    assert np.all(native >= given_set * (1 - 20 * np.finfo(dtype).eps))
    np.testing.assert_allclose(native, twin, rtol=300 * np.finfo(dtype).eps)


@given(seeds, types, st.sampled_from([1, 1e-25, 1e25]))
def test_the_advance_loses_no_generator_to_ties_underflow_or_overflow(seed, dtype, scale):
    G = (scale * np.random.default_rng(seed).integers(-1, 2, (3, 90))).astype(dtype)
    nothing = np.zeros((3, 0), dtype)
    (reduced,) = forms(kernels.advance, count=11, off_axis=False)[0](
        nothing, nothing[:0], G, nothing[:0]
    )
    for before, after in zip(G, np.asarray(reduced)):
        exact = [sum(abs(Fraction(float(entry))) for entry in row) for row in (before, after)]
        assert exact[0] <= exact[1] <= exact[0] * Fraction(10001, 10000)
    assert np.asarray(reduced)[:, :8].any(axis=0).all()


@given(seeds)
def test_the_factored_check_is_a_bound_in_exact_arithmetic_where_terms_cancel(seed):
    random = np.random.default_rng(seed)
    matrix, block, extra = random_factors(seed, (3, 4, 20, 2), "float32")
    # The matrix all but annuls the block.
    block[1], matrix[:, 0], matrix[:, 1] = block[0], matrix[:, 0] + 1e4, matrix[:, 1] - 1e4
    point, w = random.normal(size=(2, 3)).astype("float32")
    exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    generators = np.hstack([exact(matrix) @ exact(block), exact(extra)])
    truth = abs(exact(w) @ exact(point)) / abs(exact(w) @ generators).sum()
    assert 0 < float(jax.jit(factored_bound)(Factors(matrix, block, extra), point, w)) <= truth


@given(seeds, types, st.sampled_from([np.nan, np.inf, -np.inf, 1e38, 1e-44]), st.integers(0, 3))
def test_broken_numbers_end_cleanly_and_are_never_hidden(seed, dtype, bad, part):
    random = np.random.default_rng(seed)
    arrays = [random.normal(size=shape).astype(dtype) for shape in [(4, 4), (4, 50), (4, 9), (4,)]]
    arrays[part].flat[random.integers(arrays[part].size)] = bad
    *factors, point = arrays
    bound = jax.jit(verdict_bound)(Factors(*factors), point, None, True)
    (reduced,) = forms(kernels.advance, count=20, off_axis=False)[0](
        *factors, np.zeros((0, 0), dtype)
    )
    assert np.isfinite(bad) or bound == 0
    assert np.isfinite(bad) or part == 3 or not np.isfinite(reduced).all()


def test_empty_problems():
    for G in (np.zeros((3, 0)), np.zeros((3, 20))):
        assert bounds_of(G, np.zeros(3))[:3] == (0, 0, 0)
        assert bounds_of(G, np.array([0, 1e-30, 0])).lower == np.inf
    assert jax.vmap(zj.gauge)(np.zeros((0, 3, 5)), np.zeros((0, 3))).shape == (0,)


def test_batches_may_share_any_operand_and_skip_any_member():
    random = np.random.default_rng(0)
    matrices, blocks = random.normal(size=(5, 2, 3)), random.normal(size=(3, 20, 4))
    needed = random.random((5, 4)) < 0.7
    inner = jax.vmap(kernels.radius, (0, None, 2, None))
    found = jax.vmap(inner, (0, 0, None, None))(needed, matrices, blocks, np.ones((2, 1)))
    expected = abs(np.einsum("aik,kjb->abij", matrices, blocks)).sum(axis=-1) + 1
    np.testing.assert_allclose(found, expected * needed[..., None])


def test_gradients_match_finite_differences_of_the_native_form():
    factors = random_factors(3, (4, 4, 30, 9), "float64")

    def size(matrix, block):
        reduced = Factors(matrix, block, factors[2]).reduced(12, zj.Combastel())
        return (Factors.plain(reduced).mapped(matrix).radius ** 2).sum()

    batched = jax.jit(lambda matrices, block: jax.vmap(size, (0, None))(matrices, block).sum())
    point = np.array([factors[0], factors[0].T]), factors[1]
    change = [np.random.default_rng(1).normal(size=part.shape) * (part != 0) for part in point]
    ends = [batched(*(p + step * c for p, c in zip(point, change))) for step in (1e-7, -1e-7)]
    slope = sum(np.sum(g * c) for g, c in zip(jax.grad(batched, (0, 1))(*point), change))
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-7, rel=1e-6)


@given(seeds, types)
def test_a_safe_share_is_the_twin_s_and_just_fills_the_room(seed, dtype):
    random = np.random.default_rng(seed)
    maps, center, effect, moves = (
        random.normal(size=shape) for shape in [(3, 21), 3, (3, 2), (5, 2)]
    )
    doubts, leeway = 0.1 * random.random((3, 21)), 0.1 * random.random((3, 2))
    room = np.abs(center) @ (np.abs(maps) + doubts) + random.uniform(0.1, 2, (2, 21))
    arrays = maps, doubts, room, center, np.abs(center), effect, leeway, 9 * moves
    ((native,), (twin,)) = (form(*(a.astype(dtype) for a in arrays)) for form in forms(safe_shares))
    np.testing.assert_allclose(native, twin, rtol=1e-4)
    for move in np.asarray(native)[:, None] * 9 * moves:
        corners = (
            center
            + effect @ move
            + (2 * np.indices([2] * 3).reshape(3, -1).T - 1) * (leeway @ np.abs(move))
        )
        assert (
            np.array([-corners @ maps, corners @ maps]) + np.abs(corners) @ doubts
            <= room[:, None] + 1e-4
        ).all()
    arrays[2][0, 20] = -10
    assert not forms(safe_shares)[0](*arrays)[0].any()
