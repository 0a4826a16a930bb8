"""The observers of the thesis, the LPV paper and the unknown-input paper, against worked values."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, needs_exact, nominal, origin_gauge, three_state, two_tank
from numpy.testing import assert_allclose

import zonojax as zj
from zonojax.core.gains.safeguard import Contraction, corners
from zonojax.maths.numerics.linear_algebra import spectral_radius

CIRCUIT, UIO = zj.load_study("circuit"), zj.load_study("unknown-input")
G, H = np.array([[0.4382, 0.6513], [0.6332, 0.4894]]), np.array([[0.8147, 0.127], [0.9058, 0.9134]])
THETA = np.array([10.0, 26.0])


@eqx.filter_jit
def observe(observer, model, initial_set, inputs, outputs, size):
    """The updates from each instant to the next."""

    def step(state, rows):
        update = observer.step(state, zj.Instant(model, *rows[0]), zj.Instant(model, *rows[1]))
        return update.state, update

    state = observer.init(initial_set, zj.Instant(model, inputs[0], outputs[0]), size)
    return jax.lax.scan(step, state, ((inputs[:-1], outputs[:-1]), (inputs[1:], outputs[1:])))[1]


def at(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def test_five_steps_of_the_kalman_filter_and_of_set_membership():
    plant = two_tank()
    inputs = np.ones((6, 1))
    outputs = np.array([[0.1], [0.2], [0.15], [0.3], [0.25], [0]])
    model = zj.Model.of(plant)
    updates = observe(zj.Predictor(), model, plant.initial_set, inputs, outputs, 40)
    assert_allclose(
        [updates.residual.center[3, 0], updates.residual.radius[3, 0]],
        [-0.0657057, 0.0916894],
        atol=1e-7,
    )
    finals = [at(updates.state.estimate, 4)]
    for observer in (zj.Corrector(), zj.Corrector(strips=True)):
        corrected = at(
            observe(observer, model, plant.initial_set, inputs, outputs, 40).state.estimate, 3
        )
        finals.append(
            zj.Instant(model, inputs[4], outputs[4]).transition(corrected).image(corrected)
        )
    for final in finals:
        assert_allclose(
            [final.center, final.radius], [[0.5389056, 0.9701277], [0.1657994, 1.657116]], atol=1e-6
        )
    # Without the boxes for rounding errors, which an observer would count among its generators.
    reduced = plant.initial_set
    for u, y in zip(inputs[:5], outputs):
        step = zj.Forecast.of(reduced.reduce(5), zj.Instant(model, u, y))
        reduced = step.corrected(step.kalman_gain())
    assert_allclose(
        [reduced.center, reduced.radius], [[0.5286328, 0.8009351], [0.1718062, 1.832815]], atol=1e-6
    )


def test_strips_cut_in_turn_give_the_same_set():
    plant = dataclasses.replace(two_tank([[0.5, 0.1], [0.2, 1]]), F=[[0.1, 0.05], [0.02, 0.2]])
    y, center, generators = np.array([0.3, -0.1]), np.zeros(2), np.eye(2)
    for row, width, measured in zip(plant.C.center, np.abs(plant.F).sum(axis=1), y):
        gain = generators @ generators.T @ row / (np.sum((row @ generators) ** 2) + width**2)
        center = center + gain * (measured - row @ center)
        generators = np.c_[generators - np.outer(gain, row @ generators), width * gain]
    estimate = (
        zj.Corrector(strips=True)
        .init(plant.initial_set, zj.Instant(zj.Model.of(plant), [0.0], y), 10)
        .estimate
    )
    assert_allclose([estimate.center, estimate.radius], [center, np.abs(generators).sum(axis=1)])


def test_an_uncertain_state_matrix():
    plant, gain = three_state(radius=0.01), zj.FixedGain([[0.3], [0.2], [0.8]])
    data = (
        zj.Model.of(plant),
        plant.initial_set,
        np.ones((4, 1)),
        np.array([[0], [1], [1.8], [0]]),
        60,
    )
    hull = at(
        observe(zj.IntervalObserver(gain, two_sided=True), *data).state.estimate, 2
    ).interval_hull()
    assert_allclose(
        hull, [[-0.437715, -0.430645, 2.127588], [2.037715, 1.470645, 2.758412]], atol=1e-6
    )
    estimate = at(observe(zj.Predictor(gain), *data).state.estimate, 2)
    assert_allclose(
        [estimate.center, estimate.radius],
        [[0.8, 0.52, 2.443], [1.176707, 0.896607, 0.297447]],
        atol=1e-6,
    )


@pytest.mark.parametrize("by_eigenvector", [False, True])
def test_the_fd_zkf_gain_and_its_fallback(by_eigenvector):
    plant = two_tank(0.5 * np.eye(2), 0.05)
    rule = zj.DetectionGain(
        np.c_[10 * plant.B.center, np.zeros((2, 2))],
        np.c_[np.zeros(2), 0.1 * np.eye(2)],
        by_eigenvector,
    )
    now = zj.Instant(zj.Model.of(plant), [0.0], np.zeros(2))
    step = zj.Forecast.of(box([0.1, 0.1]), now, memory=box([0.1, 0.1]))
    assert_allclose(rule(step), [[2.128580, 0.0880240], [0, 2.074078]], atol=1e-6)
    assert rule.ratio(step)(rule(step)) == pytest.approx(35.359507, abs=1e-6)
    unattained = zj.Forecast.of(box([0.1, 0.1]), now, memory=box([1, 1]))
    assert_allclose(rule(unattained), unattained.kalman_gain())


def test_one_step_of_the_circuit():
    model = zj.Model.of(CIRCUIT.plant_at(0))
    now = zj.Instant(model.at(THETA), [1.0, -1.0], np.zeros(2))
    estimate = box([0.02, 0.02], [0.1, -0.2])
    step = zj.Forecast.of(estimate, now, memory=zj.Zonotope([0, 0], 0.5 * G))
    rule = zj.DetectionGain(np.c_[0.5 * G, 0 * G], np.c_[0 * H, 0.5 * H])
    kalman, bold, ratio = step.kalman_gain(), rule(step), rule.ratio(step)
    assert_allclose(kalman, [[0.05015770, 0.001570051], [0.001570777, 0.01777371]], atol=1e-8)
    assert_allclose(
        [ratio.noise(kalman), 1 / ratio(kalman), 1 / ratio(bold)],
        [4.417293e-4, 1.402919e-3, 1.332209e-3],
        rtol=1e-6,
    )
    assert_allclose(bold, [[-0.2093988, -0.1031431], [-0.07472072, -0.01300179]], atol=1e-7)
    assert spectral_radius(np.asarray(step.A - bold @ step.C)) == pytest.approx(3.415555, abs=1e-6)
    assert_allclose(
        Contraction.of(model, 0.5).blend(kalman, bold),
        kalman + 0.1132577 * (bold - kalman),
        atol=1e-7,
    )
    residual = zj.Zonotope([0, 0], now.measurement(estimate).image(estimate).generators)
    assert_allclose(residual.radius, [0.254243, 0.570546], atol=1e-6)
    assert_allclose(
        [residual.gauge([0.24, -0.55]), residual.gauge([0.24, 0.55])],
        [1.073477, 0.963989],
        atol=1e-6,
    )


def test_the_circuits_small_fault_without_noise():
    plant = CIRCUIT.plant_at(0)
    model, u, x, outputs = zj.Model.of(plant).at(THETA), np.array([1.0, -1.0]), np.zeros(2), []
    for k in range(24):
        outputs.append(model.C.center @ x + (k >= 21) * H @ [0.03, 0.06])
        x = model.A.center @ x + model.B.center @ u + (k >= 21) * G @ [0.05, 0.04]
    residuals = observe(
        zj.Predictor(), model, plant.initial_set, np.tile(u, (24, 1)), np.array(outputs), 400
    ).residual
    assert [origin_gauge(at(residuals, k - 1)) for k in (21, 22, 23)] == pytest.approx(
        [0.164094, 2.840473, 2.839351], abs=1e-6
    )


@needs_exact
def test_the_poly_quadratic_check():
    model = zj.Model.of(CIRCUIT.plant_at(0))
    assert zj.poly_quadratically_stable(corners(model), [zj.Nominal.of(model).kalman_gain()])
    assert not zj.poly_quadratically_stable(
        corners(model), [np.array([[-0.2094, -0.1031], [-0.0747, -0.0130]])]
    )


def printed_design():
    settings = UIO.settings["unknown-input"]
    return zj.design_unknown_input(
        nominal(UIO.plant_at(0)), *(settings[key] for key in ("unknown_inputs", "H0", "M", "K1"))
    )


def test_the_unknown_input_observers_matrices():
    plain = zj.design_unknown_input(nominal(UIO.plant_at(0)), [[0.5], [0.2]], K1=np.eye(2))
    assert_allclose(
        29 * np.array([plain.H, plain.N, plain.T]),
        [[[250, 100], [100, 40]], [[-1.7, -4], [-3, 7.1]], [[4, -5], [-10, 12.5]]],
    )
    assert_allclose(plain.K2, [[-0.9809750, -0.3923900], [-0.04756243, -0.01902497]], atol=1e-7)
    design = printed_design()
    assert_allclose(design.H, [[8.343634, 4.140914], [3.389883, 1.525293]], atol=1e-6)
    assert_allclose(design.N, [[0.4097124, 0.01791787], [-0.7594016, -0.1122106]], atol=1e-6)
    assert_allclose(design.T, [[-0.8681006, 1.085126], [1.319379, -1.649224]], atol=1e-6)
    assert_allclose(design.K2, [[0.3993093, 0.06672826], [-1.853649, -0.7080755]], atol=1e-6)
    assert_allclose(design.K, [[0.7160, 0.3803], [-1.1537, -0.4141]], atol=1e-4)


@pytest.mark.parametrize(
    ("tight", "start", "radii", "gauges"),
    [
        (
            False,
            1,
            [[0.04931611, 0.06923161], [0.03188449, 0.03002567]],
            [0.695445, 1.025300, 1.184981],
        ),
        (
            True,
            0.01,
            [[0.01045177, 0.02140739], [0.01311636, 0.02651613]],
            [0.717056, 1.031394, 1.194823],
        ),
    ],
)
def test_the_unknown_input_observers_residual_sets(tight, start, radii, gauges):
    plant, design = UIO.plant_at(0), printed_design()
    inputs, x, outputs = 10 * np.sin(0.2 * np.arange(51))[:, None] * np.ones(2), np.zeros(2), []
    for k, u in enumerate(inputs):
        outputs.append(0.1 * x)
        x = plant.A.center @ x + plant.B.center @ (u * [1, 0.95 if k >= 21 else 1])
    observer = zj.UnknownInputObserver(design.H, design.gain, tight)
    residuals = observe(
        observer, zj.Model.of(plant), box([start, start]), inputs, np.array(outputs), 400
    ).residual
    assert_allclose(residuals.radius[np.array([0, 49])], radii, atol=1e-8)
    assert_allclose(
        residuals.center[21:23], [[-0.00902280, 0.01846587], [-0.01350739, 0.02714496]], atol=1e-8
    )
    assert [origin_gauge(at(residuals, k - 1)) for k in (22, 23, 24)] == pytest.approx(
        gauges, abs=1e-6
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"unknown": np.eye(2)}, "residual is 0"),
        ({"M": np.ones((2, 2))}, "singular"),
        ({"K1": 100 * np.eye(2)}, "unstable"),
        ({"plant": nominal(two_tank()), "unknown": [[0], [1]]}, "rank"),
    ],
)
def test_an_unknown_input_observer_that_cannot_exist(change, words):
    with pytest.raises(zj.InfeasibleError, match=words):
        zj.design_unknown_input(
            **{"plant": nominal(UIO.plant_at(0)), "unknown": [[0.5], [0.2]]} | change
        )


GAIN = np.array([[1.0, 0.1], [0, 1.0]])
FAULTS = np.array([[0.007, 0, 0], [0.352, 0, 0]]), np.array([[0, 0.1, 0], [0, 0, 0.1]])


@pytest.mark.parametrize(
    "observer",
    [
        zj.Predictor(),
        zj.Predictor(zj.DetectionGain(*FAULTS)),
        zj.Corrector(),
        zj.Corrector(strips=True),
        zj.IntervalObserver(zj.FixedGain(GAIN)),
        zj.UnknownInputObserver(np.diag([2.0, 0]), GAIN),
    ],
    ids=lambda observer: type(observer).__name__,
)
@pytest.mark.slow
def test_an_observer_runs_under_jit_vmap_and_grad(observer):
    plant, random = two_tank(0.5 * np.eye(2), 0.05), np.random.default_rng(0)
    start, outputs = zj.Zonotope([0, 0], random.normal(size=(2, 3))), random.normal(size=(3, 5, 2))

    def size(noise, outputs):
        model = dataclasses.replace(
            zj.Model.of(plant), noise=noise * zj.Zonotope([0, 0], [[0.011, 0.002], [0.003, 0.013]])
        )
        last = at(observe(observer, model, start, jnp.ones((5, 1)), outputs, 6).state.estimate, -1)
        return last.f_radius() + last.center.sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(size), (None, 0)))
    slopes = (both(1 + 1e-6, outputs)[0] - both(1 - 1e-6, outputs)[0]) / 2e-6
    assert_allclose(both(1.0, outputs)[1], slopes, rtol=1e-4, atol=1e-7)


def test_gradient_descent_on_the_f_radius_recovers_the_kalman_gain():
    study = zj.load_study("four-tank")
    plant = study.plant_at(0)
    step = zj.Forecast.of(
        plant.initial_set, zj.Instant(zj.Model.of(plant), np.zeros(2), np.zeros(4))
    )
    gain, _ = zj.minimise(lambda gain: zj.f_radius(step.corrected(gain)), np.zeros((1, 4, 4)))
    A, C, P = plant.A.center, plant.C.center, 0.01 * np.eye(4)
    assert_allclose(gain, A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + 1e-4 * np.eye(4)), atol=1e-5)


def test_an_unknown_input_observer_is_designed_for_a_plant_with_no_input():
    plant = zj.Plant(np.eye(2) / 2, None, np.eye(2), disturbance=1, noise=1, initial_set=1)
    design = zj.design_unknown_input(nominal(plant), [[1.0], [0.0]])
    np.testing.assert_allclose(design.H, [[1, 0], [0, 0]], atol=1e-12)
