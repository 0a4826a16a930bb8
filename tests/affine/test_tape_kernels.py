"""The tape's native kernels against their twins. test_enclose.py holds both to exact values."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_expressions
from helpers import needs_native

import zonojax as zj
from zonojax.maths.affine.combinations import COMBINATIONS
from zonojax.maths.affine.curves import CURVES
from zonojax.maths.affine.enclosure import enclosure_along
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.lookup import Lookup
from zonojax.maths.affine.tape import Tape
from zonojax.maths.kernels import dispatch, tapes
from zonojax.maths.kernels.native.build import SOURCES
from zonojax.maths.kernels.native.library import Library
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors

pytestmark = needs_native
both_precisions = pytest.mark.parametrize("precision", ["float64", "float32"])
SETS = 400


def every_kind(x, u):
    """Each output has one operation, so that no earlier one can tip its decisions."""
    a, b, c = x[0] - 0.3 * x[1], 0.7 * x[2] + u[0], x[1] + 0.1
    curves = "sqrt abs exp log sin tanh arctan square reciprocal"
    return jnp.stack(
        [
            *(getattr(jnp, name)(a) for name in curves.split()),
            *(c**1.3, c**0.4, c**-0.7, c**2.5, jnp.sign(b) * jnp.sqrt(abs(b))),
            jnp.interp(b, np.array([-1, 0, 0.2, 1.5]), np.array([0, 2, 1, -1.0])),
            *(a * b, jnp.maximum(a, b), jnp.arctan2(a, c), jnp.where(a > 0, b, c), a + u[1]),
        ]
    )


@functools.cache
def tape():
    return Tape(Graph(every_kind, [3, 2], float))


def sets(precision):
    """In factors, from points to wide ones, with zero columns at the block's end."""
    random = np.random.default_rng(0)
    size = random.choice([0, 1e-12, 1e-2, 0.1, 1], (SETS, 1, 1)) / 10
    block = np.pad(size * random.normal(size=(SETS, 2, 20)), ((0, 0), (0, 0), (0, 20)))
    factors = Factors(random.normal(size=(SETS, 3, 2)), block, size * random.random((SETS, 3, 3)))
    others = np.concatenate([random.normal(size=(SETS, 1, 2)), size * [1, 0]], axis=1)
    given = Factored(random.normal(size=(SETS, 3)), factors), others
    return jax.tree.map(lambda leaf: leaf.astype(precision), given)


def enclosed(states, others, domain=None, lenient=False):
    # A new function is lowered anew.
    along = functools.partial(enclosure_along.__wrapped__, tape(), domain=domain, lenient=lenient)
    return jax.device_get(jax.jit(jax.vmap(along))(states, others))


def test_the_kernel_knows_every_kind_and_these_tests_use_each():
    named = re.search(r"enum class Kind \{(.*?)\}", (SOURCES / "tape.h").read_text(), re.S)[1]
    expected = [f"k{kind.title().replace('_', '')}" for kind in tapes.KINDS]
    assert re.findall(r"\w+", named) == expected
    used = {"lookup" if isinstance(kind, Lookup) else kind for kind in tape().kinds}
    assert used == set(tapes.KINDS) == {*CURVES, *COMBINATIONS, "lookup"}


@both_precisions
@pytest.mark.parametrize("lenient", [False, True])
def test_the_kernel_gives_the_twin_s_lines_and_allows_as_much_for_rounding(
    precision, lenient, monkeypatch
):
    domain = np.array([[-1.5, -np.inf, -2], [np.inf, 1, 2]], precision) if lenient else None
    states, others = sets(precision)
    if lenient:
        states = Factored(np.clip(states.center, *domain), states.factors)
    found = enclosed(states, others, domain, lenient)
    monkeypatch.setattr(dispatch, "library", lambda: Library(None))
    twin = enclosed(states, others, domain, lenient)
    kept = np.isfinite(twin.error)
    assert 0.05 < 1 - kept.mean() < 0.3
    for part in (found.error, found.low, found.high):
        np.testing.assert_array_equal(np.isfinite(part), kept)
    # Where a line is as wide as its range, either may be taken. Their sizes differ.
    same = kept & ((found.matrix != 0).any(axis=2) == (twin.matrix != 0).any(axis=2))
    assert same[kept].mean() > 0.98
    np.testing.assert_allclose(found.error[same], twin.error[same], rtol=0.05)
    eps = np.finfo(precision).eps
    for name in ("center", "low", "high", "own"):
        own, other = getattr(found, name)[same].T, getattr(twin, name)[same].T
        assert (abs(own - other) <= twin.error[same] + 1e3 * eps * abs(other)).all(), name
    # A short chord's slope has lost half its digits, and so has what follows from it.
    for name in ("matrix", "by_inputs"):
        own, other = getattr(found, name)[same], getattr(twin, name)[same]
        np.testing.assert_allclose(own, other, rtol=200 * eps**0.5, atol=200 * eps**0.5)


@pytest.mark.parametrize("number", [np.nan, np.inf])
def test_a_number_that_is_not_finite_loses_every_output_of_its_own_set(number):
    states, others = sets("float64")
    states.center[0, 2] = states.factors.block[1, 0, -1] = states.factors.extra[2, 1, 1] = number
    others[3, 0, 1] = others[4, 1, 0] = number
    lost = np.isnan(enclosed(states, others).error).all(axis=1)
    assert np.flatnonzero(lost).tolist() == [0, 1, 2, 3, 4]


def test_a_set_of_the_wrong_size_is_refused_before_the_kernel_reads_it():
    with pytest.raises(zj.InputError, match="takes 5 numbers, not 4"):
        enclosure_along(tape(), zj.Zonotope.box([1.0, 1]), jnp.zeros((2, 2)))
    with pytest.raises(zj.InputError, match="takes 5 numbers, not 4"):
        tape()(jnp.zeros(4))


@both_precisions
@pytest.mark.parametrize("lenient", [False, True])
def test_values_at_points_are_numpy_s(precision, lenient):
    points = np.random.default_rng(0).normal(size=(5, 4, 50)).astype(precision)
    points[:, 0, :3], points[0, 1, 0], points[3, 1, 1] = 0, np.nan, np.inf
    found, tolerance = tape()(jnp.asarray(points), lenient), 1e3 * np.finfo(precision).eps
    np.testing.assert_allclose(found, tape()(points, lenient), rtol=tolerance, atol=tolerance)
    if not lenient:
        direct = every_kind(*jnp.split(jnp.asarray(points[:, 2:], float), [3]))
        np.testing.assert_allclose(found[:, 2:], direct, rtol=tolerance, atol=tolerance)


def test_random_expressions_over_tiny_and_huge_sets_are_enclosed():
    escaping, samples = random_expressions.check(range(300, 340), "native")
    assert escaping == []
    assert samples > 40 * 1000
