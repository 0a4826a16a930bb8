"""The window's solvers and their check, on both paths, against HiGHS."""

import functools

import jax
import numpy as np
import pytest
from helpers import needs_native, random_window, with_gauge
from hypothesis import given
from hypothesis import strategies as st

from zonojax.core.diagnosis.window_margins import directions_margin, proved_margin
from zonojax.maths.kernels import windows
from zonojax.maths.numerics.rounding import Rounding

N = 3
seeds = st.integers(0, 2**32 - 1)
kinds = st.sampled_from(["plain", "unstable", "exact sensor", "missing"])
# The twin writes a short window out, and runs its filter along a long one.
forms = pytest.mark.parametrize(
    ("form", "length"),
    [
        pytest.param("native", 12, marks=needs_native),
        ("twin", 4),
        pytest.param("twin", 26, marks=pytest.mark.slow),
    ],
)


@functools.cache
def solver(form, **options):
    kernel = windows.window if form == "native" else windows.window.twin
    return jax.jit(functools.partial(kernel, True, **{"verdict_only": True} | options))


margin = jax.jit(lambda ring, multipliers: proved_margin(ring, multipliers, True))


@forms
@given(seeds, kinds)
def test_the_verdict_is_that_of_highs_with_any_witness(form, length, seed, kind):
    ring = random_window(seed, length, kind)
    witness = np.random.default_rng(seed).normal(size=(length, N))
    for gauge in (0.3, 0.9999, 1.0001, 1.5):
        own = with_gauge(ring, gauge)
        multipliers, _, explained = solver(form)(*own, witness, np.array(0.0))
        assert explained == (gauge < 1) and (margin(own, multipliers) > 1) == (gauge > 1)
        assert margin(own, multipliers) <= gauge * (1 + 1e-7)
    inside = with_gauge(ring, 0.9)
    assert solver(form)(*inside, witness, np.array(1.0))[2] == 1


@forms
@given(seeds)
def test_a_window_s_own_witness_does_not_hide_an_outlier(form, length, seed):
    ring = with_gauge(random_window(seed, length, "plain"), 0.9)
    witness = solver(form)(*ring, np.zeros((length, N)), np.array(0.0))[1]
    ring.data[int(ring.newest), 0, 0] += 1e3
    multipliers, _, explained = solver(form)(*ring, witness, np.array(1.0))
    assert explained == 0 and margin(ring, multipliers) > 1


@needs_native
@given(seeds, kinds)
def test_the_best_direction_comes_within_its_gap(seed, kind):
    ring = with_gauge(random_window(seed, 12, kind), 0.5)
    multipliers = solver("native", verdict_only=False)(*ring, np.zeros((12, N)), np.array(0.0))[0]
    assert 0.499 <= margin(ring, multipliers) <= 0.5 + 1e-8


@needs_native
@given(seeds, kinds, st.sampled_from(["float64", "float32"]))
def test_no_multipliers_prove_more_than_the_gauge_and_both_checks_agree(seed, kind, dtype):
    ring = random_window(seed, 12, kind)
    best = solver("native", verdict_only=False)(*ring, np.zeros((12, N)), np.array(0.0))[0]
    ring = jax.tree.map(lambda leaf: leaf.astype(dtype), ring)
    for doubt in 0, 1e-6, 1:
        given = (best + doubt * np.random.default_rng(seed).normal(size=best.shape)).astype(dtype)
        assert margin(ring, given) <= 1 + 1e-8
        native, twin = (
            np.array(jax.jit(form)(True, *ring, given))
            for form in (windows.window_sums, windows.window_sums.twin)
        )
        np.testing.assert_allclose(native, twin, atol=20 * np.finfo(dtype).eps * twin[3:].sum())


@jax.jit
def along(ring, multipliers):
    """The margin along the multipliers' direction."""
    direction = multipliers[ring.last_slots(12), : ring.outputs].ravel()
    return directions_margin(ring.last(12), direction, (0, 0), Rounding())


@needs_native
@given(seeds, kinds)
def test_a_direction_allows_for_the_worst_errors_within_the_slack_and_for_its_own(seed, kind):
    ring = random_window(seed, 12, kind)
    best = solver("native", verdict_only=False)(*ring, np.zeros((12, N)), np.array(0.0))[0]
    assert along(jax.tree.map(np.float32, ring), np.float32(best)) <= 1
    assert along(ring, best) > 0.99
    ring.data[:, 0] += 1e-3 * np.sign(best)
    ring.data[:, 1] += 1e-3
    assert along(ring, best) <= 1 + 1e-8


@needs_native
@pytest.mark.parametrize("count", [np.nan, -5, 1e30, np.inf])
def test_no_count_reaches_outside_the_ring(count):
    ring = random_window(0, 12, "plain")._replace(
        newest=np.array(1.0 * count), known=np.array(1.0 * count)
    )
    multipliers = solver("native")(*ring, np.zeros((12, N)), np.array(1.0))[0]
    assert not margin(ring, multipliers) > 1.01


@needs_native
@given(seeds)
def test_an_initial_set_that_dwarfs_the_noise_changes_no_verdict(seed):
    ring = random_window(seed, 12, "plain")

    def excludes(width, gauge):
        own = with_gauge(ring._replace(start=width * ring.start), gauge)
        return margin(own, solver("native")(*own, np.zeros((12, N)), np.array(0.0))[0]) > 1

    assert all(excludes(1e8, gauge) == excludes(1e4, gauge) for gauge in (0.9, 1.5, 3, 10))
