import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lp_gauge

import zonojax as zj
from zonojax.maths.sets.trust_region import maximise_diagonal
from zonojax.studies.exact.linear import exact_gauge

solve = jax.jit(jax.vmap(zj.gauge_bounds))


@functools.cache
def problems(n, m):
    """Seeded problems, most of them degenerate, with their gauges by HiGHS."""
    random, made = np.random.default_rng(n), []
    for kind in list(range(6)) * 12:
        G, x = random.normal(size=(n, m)), random.uniform(-2, 2, m)
        if kind == 1:
            G, x = random.integers(-1, 2, (n, m)) * 1.0, random.integers(1, 3, m) * 1.0
        elif kind == 2:
            G *= random.random((n, m)) < 0.3
        elif kind == 3:
            x = np.sign(random.normal(size=n) @ G)
        elif kind == 4:
            G = random.normal(size=(n, n // 2)) @ G[: n // 2]
        elif kind == 5:
            G = G[:, random.integers(0, n, m)] * random.normal(size=m)
        made.append((G, G @ x, lp_gauge(G, G @ x)))
    return tuple(map(np.array, zip(*made)))


@pytest.mark.parametrize("shape", [(3, 7), (8, 30), (14, 40)])
def test_the_bounds_agree_with_highs_and_their_witnesses_prove_them(shape):
    G, r, exact = problems(*shape)
    bounds = jax.device_get(solve(G, r))
    np.testing.assert_allclose(bounds.lower, exact, rtol=1e-6)
    np.testing.assert_allclose(bounds.upper, exact, rtol=1e-6)
    np.testing.assert_allclose(
        [exact_gauge(*problem)[0] for problem in zip(G, r)], exact, rtol=1e-7
    )
    proved = (bounds.direction * r).sum(axis=1) / np.abs(
        np.einsum("bn,bnm->bm", bounds.direction, G)
    ).sum(axis=1)
    assert np.all(bounds.lower <= proved)
    assert np.all(np.abs(bounds.coefficients).max(axis=1) <= bounds.upper)
    np.testing.assert_allclose(np.einsum("bnm,bm->bn", G, bounds.coefficients), r, atol=1e-10)


def test_float32_bounds_are_still_bounds():
    G, r, exact = problems(8, 30)
    bounds = solve(G.astype("float32"), r.astype("float32"))
    assert bounds.lower.dtype == jnp.float32
    assert np.all(bounds.lower <= exact)
    assert np.median(1 - bounds.lower / exact) < 1e-4


def test_a_point_at_the_end_of_its_slack_is_kept():
    assert 0.999 < zj.checked_bound(np.eye(1), np.array([1.5]), np.ones(1), np.array([0.5])) <= 1


def test_a_result_does_not_depend_on_its_batch():
    G, r, _ = problems(3, 7)
    needed = np.arange(len(G)) % 3 > 0
    nested = jax.vmap(jax.vmap(lambda G, r, needed: zj.gauge_bounds(G, r, needed=needed).lower))
    found = nested(G.reshape(8, 9, 3, 7), r.reshape(8, 9, 3), needed.reshape(8, 9)).ravel()
    np.testing.assert_allclose(found, needed * solve(G, r).lower, rtol=1e-7)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_breakdown_proves_nothing_and_spares_the_rest_of_the_batch(bad):
    G, r, exact = (values.copy() for values in problems(3, 7))
    G[0, 0, 0], r[1, 1] = bad, bad
    lower = solve(G, r).lower
    assert lower[:2].tolist() == [0, 0]
    np.testing.assert_allclose(lower[2:], exact[2:], rtol=1e-6)


def test_the_gradient_is_the_slope_and_is_finite_where_there_is_none():
    random = np.random.default_rng(0)
    (G, dG), (r, dr) = random.normal(size=(2, 3, 7)), random.normal(size=(2, 3))
    gradient = jax.jit(jax.grad(zj.gauge, (0, 1)))
    slope = (lp_gauge(G + 1e-6 * dG, r + 1e-6 * dr) - lp_gauge(G - 1e-6 * dG, r - 1e-6 * dr)) / 2e-6
    assert np.sum(gradient(G, r)[0] * dG) + gradient(G, r)[1] @ dr == pytest.approx(
        float(slope), rel=1e-5
    )
    for degenerate in [(0 * G, r), (G, 0 * r), (np.eye(3, 7), np.ones(3))]:
        assert all(np.isfinite(part).all() for part in gradient(*degenerate))


def test_the_trust_region_step_beats_a_fine_scan():
    random, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 2000)
    disc = (np.linspace(0, 2, 100)[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]).reshape(
        -1, 2
    )
    for case in range(30):
        curvature, slope = random.normal(size=(2, 2))
        slope[curvature.argmax()] *= case % 3 > 0  # The hard case.
        z = jax.jit(maximise_diagonal)(curvature, slope, 2.0)
        assert np.linalg.norm(z) <= 2 + 1e-12
        assert (
            z**2 @ curvature + 2 * z @ slope
            >= (disc**2 @ curvature + 2 * disc @ slope).max() - 1e-12
        )


def test_a_polytope_from_half_spaces():
    triangle = zj.Polytope.from_halfspaces([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    assert sorted(np.round(triangle.vertices, 9).tolist()) == [[0, 0], [0, 1], [1, 0]]
    np.testing.assert_allclose(triangle.project(np.array([1.0, 0.6])), [0.7, 0.3], atol=1e-4)
    assert triangle.holds(np.array([0.5, 0.5]))
    assert not triangle.holds(np.array([0.5, 0.51]))
    with pytest.raises(zj.InputError, match="unbounded"):
        zj.Polytope.from_halfspaces([[1, 0], [0, 1]], [1, 1])


def test_half_spaces_in_any_units():
    triangle = zj.Polytope.from_halfspaces([[-1, 0], [0, -1], [1e10, 1e-6]], [0, 0, 1])
    assert sorted(np.round(triangle.vertices / [1e-10, 1e6], 9).tolist()) == [
        [0, 0],
        [0, 1],
        [1, 0],
    ]
