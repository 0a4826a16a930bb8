import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, lp_gauge
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial import ConvexHull
from set_helpers import assert_gradient, awkward, corners, hull_scale, kinds, seeds

import zonojax as zj
from zonojax import Interval, Zonotope

KEY = jax.random.key(0)
HEXAGON = Zonotope([1, 2], [[1, 0, 1], [0, 1, 1]])
dtypes = st.sampled_from(["float32", "float64"])


def lists(zonotope):
    return zonotope.center.tolist(), zonotope.generators.tolist()


def holds(zonotope, point):
    """By SciPy's linear programme, in units that make the set's hull a cube."""
    center, generators = (np.asarray(own, float) for own in (zonotope.center, zonotope.generators))
    return lp_gauge(generators, np.asarray(point, float) - center) <= 1 + 1e-9


def random_set(random, n=3, m=8):
    return Zonotope(random.normal(size=n), random.normal(size=(n, m)))


def test_subtraction_projection_and_product():
    assert lists(HEXAGON - np.array([1, 1])) == ([0, 1], [[1, 0, 1], [0, 1, 1]])
    for vector in ([1, 1], np.ones(2), jnp.ones(2)):
        assert lists(vector - HEXAGON) == ([0, -1], [[-1, 0, -1], [0, -1, -1]])
    assert lists(HEXAGON.project([1])) == ([2], [[0, 1, 1]])
    assert lists(HEXAGON.project(np.array([-1, 0]))) == ([2, 1], [[0, 1, 1], [1, 0, 1]])
    product = HEXAGON.cartesian_product(Interval([5], 3))
    assert lists(product) == ([1, 2, 5], [[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 3]])
    assert (HEXAGON + Interval([1, 1], 1)).radius.tolist() == [3, 3]
    assert HEXAGON.intersects(Interval([4, 5], 1))


@given(seeds, kinds)
def test_an_interval_matrix_s_image_holds_every_image_and_its_hull_is_attained(seed, kind):
    random = np.random.default_rng(seed)
    z = Zonotope(np.zeros(3), awkward(random, kind))
    z = z + random.normal(size=3) * z.radius
    matrix = Interval(random.normal(size=(2, 3)), random.random((2, 3)))
    extreme = matrix.center + matrix.radius * random.choice([-1, 1], (2, 3))
    point = z.center + z.generators @ random.choice([-1, 1], 8)
    if kind != "zeros" or z.generators.any():
        assert holds(matrix @ z, extreme @ point)
    # With no negative number, the largest matrix takes the largest point to the hull's corner.
    positive = Interval(abs(matrix.center), matrix.radius) @ Zonotope(z.radius, abs(z.generators))
    corner = matrix.magnitude @ (2 * z.radius)
    np.testing.assert_allclose(positive.interval_hull()[1], corner, rtol=1e-13)


def test_an_interval_matrix_s_image_allows_for_rounding():
    point = Zonotope(jnp.array([1, 1e-9], "float32"), jnp.zeros((2, 0), "float32"))
    image = Interval(jnp.ones((1, 2), "float32"), jnp.zeros((), "float32")) @ point
    assert image.center.dtype == "float32"
    assert holds(image, [1 + 1e-9])
    assert lists(Interval(np.eye(2)) @ HEXAGON) == lists(HEXAGON)
    assert (Interval([[2]], 1) @ Interval([0], 1)).radius == pytest.approx([3])


@given(seeds, kinds, dtypes, st.sampled_from([0, 1e-6, 0.3]))
def test_strips_keep_every_point_that_lies_in_them(seed, kind, dtype, width):
    random = np.random.default_rng(seed)
    kind = "plain" if (kind, dtype) == ("tiny", "float32") else kind
    generators = awkward(random, kind).astype(dtype).astype(float)
    sizes = abs(generators).sum(axis=1)
    sizes[sizes == 0] = 1
    center = (100 * random.normal(size=3) * sizes).astype(dtype).astype(float)
    normals = (random.normal(size=(2, 3)) / sizes).astype(dtype).astype(float)
    normals[1] = normals[random.integers(2)]
    # A corner of the set, on the edge of both strips.
    point = center + generators @ random.choice([-1, 1], 8)
    values = (normals @ point + width * random.choice([-1, 1], 2)).astype(dtype)
    radii = np.nextafter(abs(normals @ point - values).astype(dtype), np.inf)
    center, generators, *strips = (
        jnp.asarray(own, dtype) for own in (center, generators, normals, values, radii)
    )
    cut = Zonotope(center, generators).intersect_strips(*strips)
    assert cut.generators.dtype == dtype
    if dtype == "float64":  # The point itself is then only known up to rounding.
        cut = cut + box(1e-13 * sizes)
    assert holds(cut, point)


def test_strips_give_the_least_f_radius_of_any_gain():
    random = np.random.default_rng(0)
    z, normals, radii = random_set(random), random.normal(size=(2, 3)), np.array([0.1, 0.5])

    def size(entries):
        gain = entries.reshape(3, 2)
        return np.linalg.norm(np.c_[z.generators - gain @ normals @ z.generators, gain * radii])

    least = minimize(size, np.zeros(6)).fun
    assert z.intersect_strips(normals, [0, 1], radii).f_radius() == pytest.approx(least, rel=1e-7)
    line = box([1, 1]).intersect_strips([1, 0], 0.5, 0)
    np.testing.assert_allclose(line.interval_hull(), [[0.5, -1], [0.5, 1]], rtol=1e-13)


@settings(max_examples=25)
@given(seeds, st.sampled_from(["plain", "rows", "columns", "tiny"]), dtypes, st.floats(0.1, 1.2))
def test_a_minkowski_difference_and_the_other_set_fit_in_the_first(seed, kind, dtype, scale):
    random = np.random.default_rng(seed)
    kind = "plain" if (kind, dtype) == ("tiny", "float32") else kind
    generators = awkward(random, kind, m=5)
    units = np.diag(1 / abs(generators).sum(axis=1))
    outer = Zonotope(generators @ random.normal(size=5), generators)
    inner = Zonotope(np.zeros(3), generators @ random.normal(size=(5, 3)))
    inner = inner * (scale / hull_scale(units @ (outer - outer.center), units @ inner))
    sets = jax.tree.map(lambda own: jnp.asarray(own, dtype), (outer, inner + generators[:, 0]))
    difference, found = Zonotope.minkowski_difference(*sets)
    outer, inner, difference = jax.tree.map(lambda own: np.asarray(own, float), (*sets, difference))
    if found:
        assert hull_scale(units @ outer, units @ (difference + inner)) <= 1 + 1e-12
    if kind != "columns" and not 0.7 < scale < 1:
        assert found == (scale < 1)


def test_a_minkowski_difference_undoes_a_sum():
    random = np.random.default_rng(0)
    first, second = random_set(random, m=3), random_set(random, m=2)
    difference, found = (first + second).minkowski_difference(second + Zonotope([0] * 3, [[0]] * 3))
    assert found
    assert hull_scale(difference, first) == pytest.approx(1, abs=1e-3)
    shrunk, found = box([3, 2, 0], [1, 1, 0]).minkowski_difference(Interval([1, 0, 0], [1, 0.5, 0]))
    assert found
    np.testing.assert_allclose(shrunk.interval_hull(), [[-2, -0.5, 0], [2, 2.5, 0]], rtol=1e-12)


def test_samples_follow_the_law_that_is_stated():
    skewed = Zonotope([1, 2], [[2, 1], [0, 1]])
    points = skewed.sample(KEY, 2000)
    assert isinstance(points, np.ndarray)
    coefficients = np.linalg.solve(skewed.generators, (points - skewed.center).T)
    assert stats.kstest(coefficients.ravel(), stats.uniform(-1, 2).cdf).pvalue > 0.001
    assert abs(np.corrcoef(coefficients)[0, 1]) < 0.1
    # The sum of two uniform numbers has a triangular law, not a uniform one.
    sums = Zonotope([0], [[1, 1]]).sample(KEY, 2000)[:, 0]
    assert stats.kstest(sums, stats.triang(0.5, -2, 4).cdf).pvalue > 0.001
    in_jax = jax.jit(jax.vmap(lambda key: skewed.sample(key, 2000)))(KEY[None])
    np.testing.assert_allclose(in_jax[0], points, atol=1e-12)


def test_extreme_samples_are_the_vertices_by_their_angles_in_any_units():
    points, counts = np.unique(HEXAGON.sample(KEY, 2000, extreme=True), axis=0, return_counts=True)
    everything = corners(HEXAGON)
    assert points.tolist() == sorted(everything[ConvexHull(everything).vertices].tolist())
    np.testing.assert_allclose(counts / 2000, np.array([2, 1, 1, 1, 1, 2]) / 8, atol=0.03)
    units = np.array([1e-9, 1e9])
    np.testing.assert_allclose(
        (np.diag(units) @ HEXAGON).sample(KEY, 2000, extreme=True) / units,
        HEXAGON.sample(KEY, 2000, extreme=True),
        atol=1e-12,
    )


@pytest.mark.parametrize("n", [1, 3, 4])
def test_volumes_are_batched_and_match_the_convex_hull(n):
    random = np.random.default_rng(n)
    names = ["plain", "integer", "parallel", "columns", "flat"]
    sets = [Zonotope(np.zeros(n), awkward(random, name, n, 6)) for name in names]
    solid = [
        np.ptp(corners(z)) if n == 1 else ConvexHull(corners(z), "Q12").volume for z in sets[:2]
    ]
    stacked = jax.tree.map(lambda *own: np.stack(own), *sets)
    volumes, slopes = jax.jit(jax.vmap(jax.value_and_grad(Zonotope.volume)))(stacked)
    np.testing.assert_allclose(volumes[:2], solid, rtol=1e-9)
    np.testing.assert_allclose(volumes, stacked.volume(), rtol=1e-9, atol=1e-13)
    assert np.isfinite(slopes.generators).all()


def test_a_traced_volume_survives_wild_units_in_float32():
    radii = jnp.array([1e-25, 1e-25, 1e25, 1e25], "float32")
    assert jax.jit(lambda own: box(own).volume())(radii) == pytest.approx(16, rel=1e-5)
    assert jax.jit(Zonotope.volume)(Zonotope([0, 0], [[1], [1]])) == 0


def test_gradients_match_finite_differences():
    random = np.random.default_rng(0)

    def results(arguments):
        z, other, vector, matrix, radius = arguments
        return [
            z - vector,
            vector - z,
            z.cartesian_product(other).project([4, 0]),
            Interval(matrix, radius) @ z,
            z.intersect_strips(matrix, vector[:2], radius[:, 0]),
            z.sample(KEY, 3),
            z.sample(KEY, 3, extreme=True),
            z.volume(),
            z.cartesian_product(other.project([0])).volume(),
        ]

    sets = random_set(random, m=4), random_set(random, m=2)
    numbers = random.normal(size=3), random.normal(size=(2, 3)), 0.1 + random.random((2, 3))
    batch = jax.tree.map(lambda own: np.stack([own, 2 * own]), (*sets, *numbers))
    assert_gradient(jax.vmap(results), batch)


def test_a_minkowski_difference_has_a_gradient():
    random = np.random.default_rng(0)
    sets = random_set(random, 2, 4), 0.3 * random_set(random, 2, 2)
    # The second difference is empty, and must not spoil the gradient.
    batch = jax.tree.map(lambda *own: np.stack(own), sets, (sets[0], 100 * sets[1]))
    assert_gradient(lambda own: jax.vmap(Zonotope.minkowski_difference)(*own)[0], batch, rtol=1e-4)


@pytest.mark.slow
def test_a_minkowski_difference_has_its_gradient_in_optimised_code_too():
    def volume(share, outer, change, inner):
        own = Zonotope(np.zeros(2), outer + share * change)
        return own.minkowski_difference(Zonotope(np.zeros(2), inner * (1 + share)))[0].volume()

    random, options = np.random.default_rng(1), {"xla_backend_optimization_level": 3}
    both = jax.jit(jax.value_and_grad(volume), compiler_options=options)
    for _ in range(5):
        arrays = [size * random.normal(size=(2, 2)) for size in (1, 1, 0.1)]
        difference = (both(1e-6, *arrays)[0] - both(-1e-6, *arrays)[0]) / 2e-6
        assert float(both(0.0, *arrays)[1]) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: HEXAGON - HEXAGON, "two meanings"),
        (lambda: Interval([0, 0], 1) - HEXAGON, "two meanings"),
        (lambda: HEXAGON - [1, 2, 3], "Give 2 numbers"),
        (lambda: jax.jit(Zonotope.vertices)(HEXAGON), "cannot be traced"),
        (lambda: HEXAGON - "one", "real numbers"),
        (lambda: HEXAGON.contains(box([1])), "dimension 1. Give one of 2"),
        (lambda: HEXAGON.containment([1, 2]), "is a list"),
        (lambda: HEXAGON.contains(Interval(np.eye(2), 1)), "set of vectors"),
        (lambda: Interval(np.eye(2), 1).contains(HEXAGON), "set of vectors"),
        (lambda: HEXAGON.intersects([1, 2]), "is a list"),
        (lambda: HEXAGON.minkowski_difference(box([1])), "dimension 1"),
        (lambda: HEXAGON.cartesian_product(None), "is a NoneType"),
        (lambda: Interval(np.eye(3), 1) @ HEXAGON, "Give 2 columns"),
        (lambda: Interval(np.eye(2), 1) @ np.ones(2), "Give a Zonotope or an Interval"),
        (lambda: Interval([1, 1], 1) @ HEXAGON, "Give 2 columns"),
        *[
            (lambda axes=axes: HEXAGON.project(axes), "indices from 0 to 1")
            for axes in ([2], [], 0, [0.5], [True, False], np.ones(2, bool), "01", [[0]])
        ],
        (lambda: jax.jit(Zonotope.project)(HEXAGON, [0]), "fixed list"),
        (lambda: HEXAGON.intersect_strips([1, 0, 0], 0, 1), "Give 2 numbers for each strip"),
        (lambda: HEXAGON.intersect_strips(np.eye(2), 0, 1), "each of 2 strips"),
        (lambda: HEXAGON.intersect_strips([1, 0], 0, -1), "not negative"),
        (lambda: HEXAGON.intersect_strips([1, 0], 0, [1, 1]), "one number"),
        (lambda: HEXAGON.sample(0, 5), "jax.random.key"),
        (lambda: HEXAGON.sample(jax.random.split(KEY), 5), "jax.vmap"),
        (lambda: HEXAGON.sample(KEY, 2.5), "whole number"),
        (lambda: jax.jit(Zonotope.volume)(Zonotope(np.zeros(9), np.ones((9, 99)))), "too many"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(zj.InputError, match=words):
        make()
