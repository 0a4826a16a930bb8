import itertools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAMPLES, box, lp_gauge
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from set_helpers import awkward, kinds, seeds

import zonojax as zj
from zonojax import Zonotope

CASES = json.loads((SAMPLES / "sets.json").read_text())
REDUCTIONS = [zj.Combastel(), zj.Combastel(np.diag([1.0, 9, 4])), zj.Girard(), zj.PCA(), zj.Scott()]


def same_points(found, expected, tolerance=1e-9):
    distances = np.abs(np.asarray(found)[:, None] - np.asarray(expected)).max(axis=2)
    return len(found) == len(expected) and distances.min(axis=0).max() < tolerance


@pytest.mark.parametrize(
    "convert", [list, np.array, jnp.array, lambda values: jnp.array(values, "float32")]
)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_edge_case(case, convert):
    z = Zonotope(convert(case["center"]), convert(case["generators"]))
    op = case["op"]
    expected = case["expected"]
    if op == "contains":
        assert bool(z.contains(case["point"])) is expected
    elif op == "gauge":
        assert z.gauge(case["point"]) == pytest.approx(float(expected), rel=1e-5)
    elif op == "intersects":
        assert bool(z.intersects(Zonotope(**case["other"]))) is expected
    elif op == "vertices":
        assert same_points(z.vertices(), expected, 1e-6)
    elif op == "interval_hull":
        np.testing.assert_allclose(z.interval_hull(), expected)
    elif op == "grad_f_radius":
        np.testing.assert_array_equal(jax.grad(Zonotope.f_radius)(z).generators, expected)
    elif op == "reduce":
        reduced = z.reduce(case["max_generators"])
        assert reduced.generators.shape == (4, 6)
        assert (
            max(lp_gauge(reduced.generators, vertex - z.center) for vertex in z.vertices()[::9])
            <= 1 + 1e-6
        )
    else:
        assert zj.plot.zonotope(z).lines[-1].get_xdata().min() == -5


@given(seeds, kinds)
def test_the_boundary_counts_and_beyond_it_does_not(seed, kind):
    random = np.random.default_rng(seed)
    generators = awkward(random, kind)
    z = Zonotope(random.normal(size=3) * np.abs(generators).sum(axis=1), generators)
    vertex = generators @ np.sign(random.normal(size=3) @ generators)
    assert z.contains(z.center + vertex)
    assert z.intersects(z + 2 * vertex)
    if vertex.any():
        assert z.gauge(z.center + 3 * vertex) == pytest.approx(3, rel=1e-7)
        assert not z.contains(z.center + (1 + 1e-6) * vertex)
        assert not z.intersects(z + (2 + 1e-5) * vertex)


@given(seeds)
def test_a_point_off_a_flat_set_has_an_infinite_gauge(seed):
    generators = awkward(np.random.default_rng(seed), "flat")
    normal = np.linalg.svd(generators)[0][:, -1]
    z = Zonotope(np.ones(3), generators)
    assert z.gauge(z.center + 0.1 * generators[:, 0] + 1e-8 * normal) == np.inf
    assert not z.contains(z.center + 1e-8 * normal)
    assert z.volume() == 0


@pytest.mark.parametrize("reduction", REDUCTIONS, ids=lambda reduction: type(reduction).__name__)
@given(seeds, kinds)
def test_a_reduction_encloses(reduction, seed, kind):
    random = np.random.default_rng(seed)
    z = Zonotope(np.zeros(3), awkward(random, kind))
    reduced = z.reduce(5, reduction)
    # A set lies in a zonotope just if it does along the normals of that one's facets.
    scale = np.maximum(reduced.radius, 1e-300)[:, None]
    outer, inner = reduced.generators / scale, z.generators / scale
    normals = np.vstack(
        [*(np.cross(a, b) for a, b in itertools.combinations(outer.T, 2)), np.eye(3)]
    )
    assert reduced.generators.shape == (3, 5)
    assert np.all(
        np.abs(normals @ inner).sum(axis=1) <= np.abs(normals @ outer).sum(axis=1) + 1e-14
    )


@pytest.mark.parametrize("reduction", REDUCTIONS, ids=lambda reduction: type(reduction).__name__)
def test_gradients_pass_through_a_reduction(reduction):
    size = jax.jit(
        lambda generators: Zonotope(jnp.zeros(3), generators).reduce(5, reduction).f_radius()
    )
    gradient = jax.jit(jax.grad(size))
    generators, change = np.random.default_rng(0).normal(size=(2, 3, 8))
    slope = (size(generators + 1e-6 * change) - size(generators - 1e-6 * change)) / 2e-6
    assert np.sum(gradient(generators) * change) == pytest.approx(float(slope), rel=1e-5)
    for degenerate in (np.zeros((3, 8)), np.tile(np.eye(3), 3)[:, :8]):
        assert np.isfinite(gradient(degenerate)).all()


@pytest.mark.parametrize("n", [2, 3, 4])
@given(seeds, st.sampled_from(["plain", "integer", "zeros", "parallel"]))
def test_vertices_and_volume_match_the_convex_hull(n, seed, kind):
    generators = awkward(np.random.default_rng(seed), kind, n, 7)
    z = Zonotope(np.arange(n), generators)
    points = np.unique(np.array(list(itertools.product([-1, 1], repeat=7))) @ generators.T, axis=0)
    axes, singular, _ = np.linalg.svd(generators)
    rank = (singular > 1e-9).sum()
    if rank > 1:
        hull = ConvexHull(points @ axes[:, :rank])
        # Qhull keeps some points within faces; a vertex lies on facets that span the space.
        touching = np.abs(hull.points @ hull.equations[:, :-1].T + hull.equations[:, -1]) < 1e-9
        corners = [
            i
            for i in hull.vertices
            if np.linalg.matrix_rank(hull.equations[touching[i], :-1], 1e-7) == rank
        ]
        assert same_points(z.vertices(), z.center + points[corners])
        assert z.volume() == pytest.approx(hull.volume if rank == n else 0)


def test_scale_does_not_change_the_vertices():
    generators, scale = awkward(np.random.default_rng(1), "plain"), np.array([1e-120, 1, 1e40])
    scaled = Zonotope(np.zeros(3), generators * scale[:, None])
    assert same_points(scaled.vertices() / scale, Zonotope(np.zeros(3), generators).vertices())


def test_a_single_point():
    z = Zonotope([1, 2], [])
    assert z.contains([1, 2])
    assert (z.gauge([1, 2]), z.gauge([1, 3]), z.f_radius(), z.volume()) == (0, np.inf, 0, 0)
    assert z.vertices().tolist() == [[1, 2]]


def test_arithmetic():
    z = np.array([[1, 1], [0, 2]]) @ (box([1, 2], [1, 0]) + Zonotope([0, 1], [[1], [1]])) + [1, 1]
    assert z.center.tolist() == [3, 3]
    assert z.generators.tolist() == [[1, 2, 2], [0, 4, 2]]
    assert z.support([1, -1]) == 3
    assert (-z).center.tolist() == [-3, -3]


def test_methods_work_under_jit_vmap_and_grad():
    random = np.random.default_rng(0)
    centers = random.normal(size=(5, 2))
    generators = random.normal(size=(5, 2, 6))
    point = np.array([3.0, 2.0])

    def numbers(center, generators):
        z = (jnp.eye(2) @ Zonotope(center, generators) + box([0.1, 0.1])).reduce(5)
        return jnp.array([z.gauge(point), z.support(point), z.f_radius(), *z.interval_hull()[1]])

    def verdicts(center, generators):
        z = Zonotope(center, generators)
        return z.contains(point), z.intersects(box([0, 0], point))

    inside = [lp_gauge(G, point - c) <= 1 for c, G in zip(centers, generators)]
    assert np.array(jax.jit(jax.vmap(verdicts))(centers, generators)).tolist() == [inside, inside]
    batched, change = jax.jit(jax.vmap(numbers)), random.normal(size=generators.shape)
    slopes = (
        batched(centers, generators + 1e-4 * change) - batched(centers, generators - 1e-4 * change)
    ) / 2e-4
    jacobian = jax.jit(jax.vmap(jax.jacrev(numbers, 1)))(centers, generators)
    np.testing.assert_allclose(np.einsum("bknm,bnm->bk", jacobian, change), slopes, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Zonotope([0, 0], [[1, 2, 3]]), "Give 2 rows"),
        (lambda: Zonotope([0, np.nan], np.eye(2)), "NaN"),
        (lambda: Zonotope([0, 0], [[1, 2], [3]]), "different lengths"),
        (lambda: box([1, 1]).contains([1, 2, 3]), "Give 2 numbers"),
        (lambda: (box([1, 1]) + box([1, 1])).reduce(1), "at least the dimension"),
        (lambda: box(np.ones(40)).vertices(), "too many vertices"),
        (
            lambda: Zonotope(
                np.zeros(10), np.random.default_rng(0).normal(size=(10, 200))
            ).volume(),
            "too many",
        ),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(zj.InputError, match=words):
        make()


def test_import_changes_no_setting_and_host_data_keep_float64():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import zonojax
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1] and "matplotlib" not in sys.modules
z = zonojax.Zonotope([1e6, 0], [[1e-6, 1e-6], [0, 1e-60]])
assert abs(z.gauge([1e6, 1.5e-60]) - 1.5) < 1e-6 and not jax.config.jax_enable_x64
assert jax.jit(lambda x: x * z.gauge([1e6, 1e-60]))(2.0) == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("columns", "count"), [(12, 6), (100, 99), (100, 93), (100, 60)])
def test_combastel_keeps_the_longest_wherever_they_stand(columns, count):
    random = np.random.default_rng(0)
    sets = random.normal(size=(200, 3, columns)) * (random.random((200, 1, columns)) > 0.02)
    # Short generators at the end, where the ones that fill the holes come from.
    sets[::2, :, -6:] *= 10.0 ** random.uniform(-2, 0, (100, 1, 6))
    reduced = np.asarray(jax.jit(jax.vmap(lambda G: zj.Combastel()(G, count)))(sets))
    for G, found in zip(sets, reduced):
        kept, rest = np.split(G[:, np.argsort(-np.linalg.norm(G, axis=0))], [count - 3], axis=1)
        np.testing.assert_array_equal(np.sort(found[:, :-3]), np.sort(kept))
        np.testing.assert_allclose(found[:, -3:], np.diag(np.abs(rest).sum(axis=1)))


def test_a_set_s_methods_are_pytrees_that_carry_the_set():
    stacked = jax.tree.map(lambda *own: np.stack(own), Zonotope.box([1, 2]), Zonotope.box([3, 4]))
    supports = jax.vmap(lambda support: support(np.ones(2)))(stacked.support)
    assert supports.tolist() == [3, 7]
