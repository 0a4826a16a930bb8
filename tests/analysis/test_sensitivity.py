import json

import jax
import numpy as np
import pytest
from helpers import command, lp_gauge, needs_exact, nominal, three_state, two_tank, unit_plant
from numpy.testing import assert_allclose

import zonojax as zj
from zonojax.studies.design.lmi import peak_gain
from zonojax.studies.methods import passive_observers
from zonojax.studies.methods.catalogue import named_method

FOUR_TANK = zj.load_study("four-tank-detection")


def test_the_two_tanks_with_one_sensor():
    analysis = zj.analyze(zj.Study(two_tank(), max_generators=1000))
    assert_allclose(analysis.gain.ravel(), [1.891075, 0.723304], atol=1e-6)
    assert_allclose(
        [analysis.thresholds[0], analysis.sizes["one_step"][1]], [0.1029709, 0.2059417], atol=1e-7
    )


def test_the_four_tanks():
    analysis, picked = zj.analyze(FOUR_TANK), [0, 1, 4, 5]
    assert_allclose(
        analysis.gain.T,
        [[0.363215, 0.270392, 0.269124, 0.253717], [0.271038, 0.360531, 0.244639, 0.274333]],
        atol=1e-6,
    )
    assert_allclose(analysis.noise, [0.482718, 0.484160], atol=1e-6)
    assert_allclose(
        analysis.sizes["dc_estimate"][picked], [0.122543, 0.985525, 0.389613, 0.556532], atol=1e-6
    )
    assert_allclose(
        analysis.sizes["without_reduction"][picked],
        [0.240729, 1.937135, 0.765375, 1.093912],
        atol=1e-6,
    )
    assert np.all(analysis.sizes["guaranteed"] > 1.01 * analysis.sizes["without_reduction"])
    assert_allclose(analysis.sizes["guaranteed"][2:4], analysis.sizes["guaranteed"][:2])


def test_the_two_tanks_from_the_command_line(capsys):
    code, out, _ = command(capsys, "analyze", "two-tank", "--json")
    actuator, input_sensor, first, second = json.loads(out)["faults"]
    faults = (actuator, first, second, input_sensor)
    assert code == 0
    assert_allclose(json.loads(out)["thresholds"], [0.04888415, 0.04793929], atol=1e-8)
    assert_allclose(
        [fault["dc_estimate"] for fault in faults],
        [0.288922, 0.325208, 0.123952, 0.577844],
        atol=1e-6,
    )
    assert_allclose(
        [fault["guaranteed"] for fault in faults],
        [0.479917, 0.543619, 0.205892, 0.959834],
        atol=1e-6,
    )
    assert_allclose(
        [actuator["isolable_from"]["input-sensor-1"], first["isolable_from"]["actuator-1"]],
        [0.979917, 0.571498],
        atol=1e-6,
    )
    assert "guarantees nothing" in command(capsys, "analyze", "two-tank")[1]


@pytest.mark.parametrize(
    ("gain", "printed"),
    [
        (
            [[0.0828, 0.0730], [0.0731, 0.0845], [0.0446, 0.0421], [0.0466, 0.0475]],
            [0.0641, 0.4812, 0.4340, 0.4300, 0.4340, 0.4300, 0.4082, 0.5826],
        ),
        (
            [[0.0679, 0.0804], [0.0807, 0.0746], [0.0469, 0.0391], [0.0484, 0.0469]],
            [0.0578, 0.5291, 0.3898, 0.3641, 0.3898, 0.3641, 0.3667, 0.4934],
        ),
    ],
)
def test_table_6_1_of_the_thesis_with_its_second_column_swapped_back(gain, printed):
    plant = nominal(FOUR_TANK.plant_at(0))
    faults = zj.Faults.of(plant, np.c_[10 * plant.B, 0.3 * np.eye(4)], None, 10 * np.eye(2))
    assert_allclose(
        zj.Sensitivity.of(plant, np.array(gain), faults).dc_estimate(), printed, atol=1e-4
    )


def test_the_dc_estimate_guarantees_nothing():
    plant = nominal(unit_plant(0.9, 1, 1, [[0.1]], [[1]]))
    sensitivity = zj.Sensitivity.of(plant, np.array([[0.9]]), zj.Faults.of(plant, np.eye(1)))
    assert_allclose(
        [sensitivity.noise, sensitivity.dc_estimate(), sensitivity.detectable()], [[2], [0.4], [4]]
    )
    assert (
        zj.Sensitivity.of(
            plant, np.array([[2.0]]), zj.Faults.of(plant, np.eye(1)), terms=50
        ).detectable()
        == np.inf
    )


@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_the_guaranteed_figure_is_differentiable_and_tuning_lowers_it():
    plant = nominal(FOUR_TANK.plant_at(0))
    size = jax.jit(
        lambda gain: zj.Sensitivity.of(plant, gain, zj.Faults.of(plant, plant.B), 600).detectable()[
            0
        ]
    )
    gain, change = plant.kalman_gain(), np.random.default_rng(0).normal(size=(4, 2))
    slope = (size(gain + 1e-7 * change) - size(gain - 1e-7 * change)) / 2e-7
    assert np.sum(jax.grad(size)(gain) * change) == pytest.approx(float(slope), rel=1e-4)
    kalman, tuned = zj.analyze(FOUR_TANK).sizes, zj.analyze(FOUR_TANK, gain="sensitive").sizes
    assert np.all(tuned["guaranteed"] < kalman["guaranteed"])
    assert np.all(tuned["without_reduction"] < kalman["without_reduction"])


def test_a_fault_just_above_the_guaranteed_size_is_detected_in_every_run():
    study = zj.load_study("two-tank")
    analysis, plant = zj.analyze(study), study.plant_at(0)
    steady, sudden = (
        1.001 * analysis.sizes[figure] for figure in ("guaranteed_with_reduction", "one_step")
    )
    faults = {
        "actuator": zj.Signal(zj.Zonotope([steady[0]], []), E=[[0.007], [0.352]]),
        "sudden": zj.Signal(zj.Zonotope([-sudden[2]], []), F=[[10], [0]]),
    }
    modes = [
        zj.Mode("healthy"),
        *(zj.Mode(name, fault=fault, watched=False) for name, fault in faults.items()),
    ]
    results = zj.run(
        zj.Study(
            plant,
            modes,
            steps=200,
            onset=100,
            trials=1000,
            inputs=[1],
            sampling="vertex",
            methods=["steady"],
        )
    )
    assert results.rate("steady") == 1
    assert results.counts["delay_sum"][0, 1] == 0


@pytest.mark.parametrize("name", ["two-tank", "four-tank-detection"])
def test_a_fault_s_size_means_the_same_in_a_run_and_in_the_analysis(name):
    study = zj.load_study(name)
    _, actuator, sensor = study.modes_at(0)
    assert np.array_equal(actuator.fault.E, np.array(study.analysis["actuator_faults"])[:, :1])
    assert np.array_equal(sensor.fault.F, np.array(study.analysis["output_sensor_faults"])[:, :1])


def test_the_four_tanks_detection_gain_is_for_the_eight_faults_of_the_thesis():
    B, table = FOUR_TANK.plant_at(0).B.center, FOUR_TANK.settings["detection"]
    assert_allclose(table["state_faults"], np.c_[10 * B, 0.3 * np.eye(4), np.zeros((4, 2))])
    assert_allclose(table["output_faults"], 10 * np.eye(2, 8, 6))


def test_invariant_sets():
    closed, driven = np.array([[0.5, 0.3], [0.1, 0.7]]), np.array([[0.1, 0], [0.05, 0.2]])
    assert_allclose(zj.ultimate_bound(closed, driven), [1.375, 1.166667], atol=1e-6)
    assert_allclose(zj.invariant_set(closed, driven).radius, [0.875, 1.125], atol=1e-6)
    coarse = zj.invariant_set(closed, driven, tolerance=0.3)
    successor = closed @ coarse + zj.Zonotope([0, 0], driven)
    assert max(lp_gauge(coarse.generators, vertex) for vertex in successor.vertices()) <= 1 + 1e-9
    assert np.all(zj.ultimate_bound([[0.5, 0], [0.5, 0]], np.eye(2)) >= 2)
    with pytest.raises(zj.InfeasibleError, match="unstable"):
        zj.invariant_set([[1.1]], [[1]])


def test_an_uncertain_plant_gets_no_guarantee():
    with pytest.raises(zj.InputError, match="exact, constant matrices"):
        zj.analyze("three-state")


@needs_exact
def test_gains_from_linear_matrix_inequalities():
    plain, signed = nominal(three_state()), nominal(three_state(A12=-0.1))
    tanks = nominal(
        unit_plant(
            [[0.9886, 0], [0.0114, 0.9903]], [[0.2261], [0]], [[0, 1]], 0.006 * np.eye(2), [[0.5]]
        )
    )
    cases = [
        (plain, False, 0.669158),
        (plain, True, 0.669158),
        (signed, False, 0.515207),
        (tanks, False, 0.510962),
        (tanks, True, 0.526611),
    ]
    for plant, monotone, level in cases:
        gain, cost = zj.h_infinity_gain(plant, monotone)
        assert cost == pytest.approx(level, abs=2e-5)
        assert peak_gain(plant.A - gain @ plant.C, plant.E - gain @ plant.F) <= level + 1e-4
    assert zj.w_radius_gain(plain, 0.8).cost == pytest.approx(0.322309, abs=1e-5)
    with pytest.raises(zj.InfeasibleError, match="non-negative"):
        zj.h_infinity_gain(signed, monotone=True)
    with pytest.raises(zj.InfeasibleError, match="Raise the rate"):
        zj.w_radius_gain(plain._replace(C=0 * plain.C), 0.3)


def test_an_input_sensor_s_fault_passes_through_the_feedthrough():
    washout = zj.Plant(0.9, 0.1, -1, 1, disturbance=0.01, noise=0.05, initial_set=0.1)
    analysis = zj.analyze(zj.Study(washout, analysis={"input_sensor_faults": [[1]]}))
    fault = analysis.to_dict()["faults"][1]
    assert (fault["guaranteed"], fault["guaranteed_with_reduction"]) == (None, None)
    assert fault["one_step"] == pytest.approx(2 * analysis.thresholds[0], rel=1e-3)


def test_the_figure_for_one_step_allows_for_the_order_reduction():
    A = 0.998 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    study = zj.Study(zj.Plant(A, [1, 0], [1, 0], disturbance=0.001, noise=0.1, initial_set=0.001))
    analysis = zj.analyze(study)
    band = zj.diagnose(study, inputs=np.zeros(1500), outputs=np.zeros(1500), method="steady").band
    assert band.upper[-1] > 1.1 * analysis.noise
    assert band.upper[-1] <= analysis.thresholds <= 1.1 * band.upper[-1]
    assert analysis.sizes["one_step"][1] >= band.upper[-1] + analysis.noise


def test_modes_that_differ_only_in_b_get_sensitive_gains_of_their_own(monkeypatch):
    monkeypatch.setattr(passive_observers, "sensitive_gain", lambda plant, *_: plant.B)
    modes = [zj.Mode("healthy"), zj.Mode("turned", B=[[1], [0]])]
    gains = named_method("sensitive")(zj.Problem.of(two_tank(), modes)).observer.gain.gains
    assert gains[..., 0].tolist() == [[0.0007, 0.0352], [1, 0]]


@needs_exact
@pytest.mark.parametrize("gain", ["h-infinity", "w-radius", "interval"])
def test_a_design_does_not_depend_on_the_size_of_the_noise_or_on_the_output_s_unit(gain):
    def designed(noise, unit):
        A, C = three_state().A.center, [[0, 0, unit]]
        plant = unit_plant(A, [0, 0, 1], C, 0.08 * noise * np.eye(3), [[0.2 * noise * unit]])
        return named_method(gain)(zj.Problem.of(plant)).observer.gain.gains * unit

    assert_allclose(designed(1e-8, 1e5), designed(1, 1), atol=1e-3)
