"""Random zonotopes, and references for the set operations that share no code with the package."""

import itertools

import jax
import numpy as np
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy.spatial import ConvexHull

seeds = st.integers(0, 2**32 - 1)
kinds = st.sampled_from(
    ["plain", "integer", "flat", "parallel", "zeros", "tiny", "rows", "columns"]
)


def awkward(random, kind, n=3, m=8):
    generators = random.normal(size=(n, m))
    return {
        "plain": generators,
        "integer": random.integers(-1, 2, (n, m)) * 1.0,
        "flat": random.normal(size=(n, n - 1)) @ generators[1:],
        "parallel": generators[:, random.integers(0, n, m)] * random.normal(size=m),
        "zeros": generators * (random.random(m) < 0.5),
        "tiny": generators * 1e-170,
        "rows": generators * np.logspace(-12, 9, n)[:, None],
        "columns": generators * 10 ** random.uniform(-6, 0, m),
    }[kind]


def corners(zonotope):
    signs = np.array(list(itertools.product([-1, 1], repeat=zonotope.generators.shape[1])))
    return np.asarray(zonotope.center, float) + signs @ np.asarray(zonotope.generators, float).T


def hull_scale(outer, inner):
    """The least scale at which one zonotope holds another, from Qhull's facets."""
    center = np.asarray(outer.center, float)
    facets = ConvexHull(corners(outer) - center).equations
    return ((corners(inner) - center) @ facets[:, :-1].T / -facets[:, -1]).max()


def assert_gradient(function, arguments, step=1e-6, rtol=1e-5):
    """Each result's reverse-mode gradient matches central differences. Gives the results."""
    point, rebuilt = ravel_pytree(arguments)

    def flat(point):
        values = ravel_pytree(function(rebuilt(point)))[0]
        return values, values

    slopes_and_values = jax.jit(jax.jacrev(flat, has_aux=True))
    slopes, values = slopes_and_values(point)
    for change in np.random.default_rng(0).normal(size=(3, len(point))):
        above, below = (slopes_and_values(point + own * change)[1] for own in (step, -step))
        expected = (above - below) / (2 * step)
        assert abs(expected).max() > 1e-3
        np.testing.assert_allclose(slopes @ change, expected, rtol=rtol, atol=1e-7)
    return values
