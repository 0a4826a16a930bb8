"""The boxes that a bank carries beside its zonotopes, and the pieces of their tolerances."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import zonojax as zj
from zonojax.core.diagnosis.pieces import Boxes, refilled
from zonojax.maths.numerics.precision import in_precision

compiled_refill = jax.jit(refilled)


def holding(boxes, tolerances):
    """Which pieces are left and hold these tolerances."""
    inside = np.abs(tolerances - boxes.tolerances.center) <= boxes.tolerances.spread
    return np.asarray(boxes.left & inside.all(axis=-1))


@given(st.integers(0, 2**31), st.lists(st.floats(-1, 1), min_size=3, max_size=3).map(np.array))
def test_halving_loses_no_point_and_leaves_no_place_free(seed, truth):
    random = np.random.default_rng(seed)
    boxes = Boxes.of(zj.Interval(jnp.zeros(4), jnp.ones(4)), 3)
    for step in range(3):
        mine = holding(boxes, truth)
        marked = zj.Interval(jnp.where(mine[:, None], step, -1.0) * jnp.ones(4), jnp.ones((16, 4)))
        before = boxes._replace(states=marked, left=boxes.left & (mine | (random.random(16) < 0.5)))
        boxes = compiled_refill(before, random.random((16, 3)))
        volumes = [own.tolerances.spread[own.left].prod(axis=1).sum() for own in (before, boxes)]
        assert volumes[0] == volumes[1] and boxes.left.all()
        assert step in boxes.states.center[holding(boxes, truth), 0]


def test_the_first_box_holds_the_initial_set_before_its_rounding():
    plant = zj.nonlinear_plant(
        rates=lambda x, u: -x,
        outputs=lambda x, u: x,
        sample_time=1,
        initial_set=box([0], [0.1]),
        disturbance=0,
        noise=1,
    )
    bank = in_precision(zj.Bank(zj.Problem.of(plant), zj.Method()), "float32")
    with jax.enable_x64(False):
        hull = bank.init(np.float32(0.1)).boxes.hull
    assert 0 < abs(hull.center.item() - 0.1) <= hull.spread.item() < 1e-7


def test_one_piece_that_has_broken_down_leaves_no_hull():
    boxes = Boxes.of(zj.Interval(jnp.zeros(4), jnp.ones(4)), 1)
    centers = boxes.states.center.at[1, 0].set(jnp.nan).at[2, 1].set(5)
    boxes = boxes._replace(states=zj.Interval(centers, boxes.states.spread))
    assert boxes.hull.spread == pytest.approx(1)
    hull = boxes._replace(left=jnp.ones(16, bool)).hull
    assert np.isnan(hull.spread[0]) and hull.spread[1] == pytest.approx(3.5)


def tank(steady=True, **more):
    """It settles at (u / k)² within a sample or two, and is empty at first."""
    settings = {"initial_set": box([0.0]), "disturbance": 0, "noise": 0.01, "domain": ([0], [9])}
    return zj.nonlinear_plant(
        rates=lambda x, u, p: u - p["k"] * jnp.sqrt(x),
        outputs=lambda x, u, p: x,
        parameters={"k": zj.Interval(1, 0.2)},
        sample_time=4,
        steady=steady,
        inputs=box([0.5], [0.5]),
        **settings | more,
    )


INPUTS = np.array([1, 1, 0, 0, 0.5, 1, 0.2, 0.2, 1, 1, 1, 0])


def levels_of(outlets, inputs=INPUTS):
    levels = [0.0]
    for u, k in zip(inputs, np.broadcast_to(outlets, len(inputs))):
        found = solve_ivp(
            lambda _, x, u=u, k=k: u - k * np.sqrt(np.maximum(x, 0)),
            (0, 4),
            levels[-1:],
            rtol=1e-10,
            atol=1e-12,
        )
        levels.append(max(found.y[0, -1], 0))
    return np.array(levels)


NOISE = 0.01 * np.array([1, -1, 1, 1, -1, -1, 1, -1, -1, 1, 1, -1, 1])


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_piece_holds_the_state_together_with_the_tolerance(precision):
    problem = in_precision(zj.Problem.of(tank()), precision)
    with jax.enable_x64(precision == "float64"):
        for outlet in 0.8, 0.93, 1, 1.2:
            levels = levels_of(outlet)
            trace = zj.observe(problem, zj.Method(), INPUTS, levels + 0.99999 * NOISE)
            boxes = jax.tree.map(lambda part: np.asarray(part)[:, 0], trace.banks.boxes)
            assert boxes.margin.dtype == precision and trace.alive.all()
            inside = np.abs(levels[:, None] - boxes.states.center[..., 0])
            inside = inside <= boxes.states.spread[..., 0]
            theta = np.clip((outlet - 1) / 0.2, -1, 1)
            assert (holding(boxes, theta) & inside).any(axis=1).all()
            assert boxes.around(boxes.tolerances).spread[-1] < 0.15


def test_only_a_steady_plant_s_outlet_must_stay_as_it_is():
    outputs = levels_of(np.where(np.arange(12) < 6, 0.85, 1.15)) + NOISE / 2
    for steady in True, False:
        trace = zj.observe(zj.Problem.of(tank(steady)), zj.Method(), INPUTS, outputs)
        assert trace.alive[:7].all() and bool(trace.alive[-1, 0]) != steady
        assert ((trace.margins[:, 0] > 1).any() == steady) and not trace.banks.broken.any()


def test_each_reading_cuts_the_box_as_far_as_its_noise_allows():
    """With no outflow and no input, the level is known to the intersection of all readings."""
    plant = zj.nonlinear_plant(
        rates=lambda x, u: 0 * x,
        outputs=lambda x, u: 3 - 2 * x,
        sample_time=1,
        initial_set=box([1.0]),
        disturbance=0,
        noise=0.1,
    )
    outputs = np.array([2.09, np.nan, 1.92, 2, 2.125])
    trace = zj.observe(zj.Problem.of(plant), zj.Method(), np.zeros((4, 0)), outputs)
    hull = trace.banks.boxes.hull
    assert hull.center[3, 0] == pytest.approx(0.4975) and hull.spread[3, 0] >= 0.0075
    assert hull.spread[3, 0] == pytest.approx(0.0075, rel=1e-3)
    assert trace.alive[:, 0].tolist() == [True] * 4 + [False]


def radii_with_and_without_boxes(plant, inputs, outputs):
    bank = zj.Bank(zj.Problem.of(plant, given_inputs=inputs), zj.Method())

    def step(state, output):
        state = bank.step(state, bank.choose(state), output)[0]
        own = state.observers.estimate.radius if state.boxes is None else state.boxes.hull.spread
        return state, own[0]

    first = bank.init(outputs[0])
    return [jax.lax.scan(step, own, outputs[1:])[1] for own in (first, first._replace(boxes=None))]


@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_a_narrow_box_does_not_cut_a_window_s_chain_of_equations():
    """No sensor reads the tank that this pump fills, so only many steps together show its loss."""
    modes = [zj.Mode("healthy"), zj.Mode("pump", actuator_gain=zj.Interval([1, 0.95], [0, 0.005]))]
    study = zj.load_study("nonlinear-tanks").replace(modes=modes, methods=["window"])
    assert zj.run(study, trials=30, progress=False).rate("window") == 1


def test_a_box_that_wraps_takes_nothing_from_the_zonotope():
    plant = zj.nonlinear_plant(
        rates=lambda x, u: jnp.stack([x[1], -9 * jnp.sin(x[0])]),
        outputs=lambda x, u: x[:1],
        sample_time=0.7,
        substeps=2,
        initial_set=box([0.05, 0.1]),
        disturbance=0.001,
        noise=0.01,
    )
    both, alone = radii_with_and_without_boxes(plant, np.zeros((12, 0)), np.zeros((13, 1)))
    assert (both <= 1.001 * alone).all() and alone[-1].max() < 0.1


def test_a_tank_that_runs_dry_is_followed_as_closely_as_its_outlet_allows():
    levels = levels_of(1)
    both, alone = radii_with_and_without_boxes(tank(False), INPUTS[:, None], levels[:, None])
    widest = (levels_of(0.8) - levels_of(1.2))[1:] / 2
    assert (both[:, 0] <= 1.1 * widest + 0.01).all() and not (alone <= both).any()


@pytest.mark.slow
def test_gradients_stay_finite_where_the_zonotope_breaks_down():
    outputs = levels_of(np.where(np.arange(12) < 6, 0.85, 1.15))
    problem = zj.Problem.of(tank())

    def total(scale):
        return zj.observe(problem, zj.Method(), scale * INPUTS, outputs).margins.sum()

    assert np.isfinite(jax.grad(total)(1.0))


def test_a_monitor_s_boxes_are_saved_with_it():
    outputs = levels_of(np.where(np.arange(12) < 6, 0.85, 1.15))
    monitor, copy = (zj.Monitor(tank(), method="kalman") for _ in range(2))
    for output, u in zip(outputs[:7], INPUTS):
        assert monitor.update(output, u).alarm_row is None
    monitor.save("monitor.npz")
    copy.restore("monitor.npz")
    rows = [
        [own.update(*row).alarm_row for row in zip(outputs[7:], INPUTS[7:])]
        for own in (monitor, copy)
    ]
    assert rows[0] == rows[1] and rows[0][0] == 7


def test_a_monitor_that_was_saved_without_boxes_goes_on():
    plant = zj.nonlinear_plant(
        rates=lambda x, u: u - jnp.sqrt(x),
        outputs=lambda x, u: x,
        sample_time=0.2,
        initial_set=box([0.1], [1]),
        disturbance=0.001,
        noise=0.01,
        domain=([0], [9]),
        inputs=box([1], [1]),
    )
    monitor = zj.Monitor(plant, [zj.Mode("healthy"), zj.Mode("w", actuator_gain=0.5)], "kalman")
    monitor.restore(Path(__file__).parents[1] / "samples" / "monitor-format-1-equations.npz")
    assert [monitor.update(y, 1).consistent for y in (1, 0.905, 0.82)][-1] == ("w",)


@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
@pytest.mark.parametrize(("levels", "least"), [((0, 0, 0), 0.9), ((0.24, 0.14, 0.19), 0.7)])
def test_the_three_tanks(levels, least):
    study = zj.load_study("three-tanks")
    plant = dataclasses.replace(study.plant_at(0), initial_set=box([0, 0, 0], levels))
    study = dataclasses.replace(study, plant=plant, inject=["healthy", "pump"])
    results = zj.run(study, progress=False)
    assert results.rate("window", "pump") >= least
    assert results.counts["wrong"].sum() == results.counts["failed"].sum() == 0
