"""The simulated plant keeps its tolerances. A one-state plant shows its pole at each step."""

import jax
import numpy as np
import pytest
from helpers import box

import zonojax as zj

SETS = {"disturbance": 0, "noise": 0.01, "initial_set": box([0], [1])}
ONSET = 4


def poles(plant, fault):
    """By trial and step."""
    modes = [zj.Mode("healthy"), fault]
    problem = zj.Problem.of(plant, modes, steps=8, given_inputs=[0], late_onset=True)

    def states(key):
        return zj.simulate(problem, zj.Method(), key, 1, onset=ONSET).states[:, 0]

    x = np.asarray(jax.jit(jax.vmap(states))(jax.random.split(jax.random.key(0), 40)))
    return x[:, 1:] / x[:, :-1]


def stays(values):
    return np.ptp(values, axis=1).max() < 1e-9


def fills(values, lower, upper):
    return (
        lower <= values.min() and values.max() <= upper and np.ptp(values) > 0.8 * (upper - lower)
    )


def test_a_plants_tolerance_stays_through_the_onset():
    plant = zj.Plant(zj.Interval(0.8, 0.1), 1, 1, steady=True, **SETS)
    found = poles(plant, zj.Mode("weak", actuator_gain=[0.5]))
    assert stays(found) and fills(found, 0.7, 0.9)


def test_a_steady_mode_keeps_its_own_range_and_not_the_plants():
    plant = zj.Plant(zj.Interval(0.8, 0.1), 1, 1, **SETS)
    found = poles(plant, zj.Mode("leak", A=zj.Interval(0.5, 0.1), steady=True))
    assert np.ptp(found[:, :ONSET], axis=1).min() > 1e-3
    assert stays(found[:, ONSET:]) and fills(found[:, ONSET:], 0.4, 0.6)


@pytest.mark.parametrize("steady", [True, False])
def test_a_continuous_parameter_is_one_number_in_all_its_entries(steady):
    # The input is 1 below its rest, so x stays at 1 only if A and B move together.
    rate = {"rate": zj.Parameter(zj.Interval(3, 1), A=-1, B=-1)}
    plant = zj.Plant(-3, -3, 1, parameters=rate, steady=steady, operating_input=[1], **SETS)
    plant = zj.discretise(plant, [], 0.5)[0]
    assert poles(plant, zj.Mode("bias", sensor_gain=[2])) == pytest.approx(1, abs=1e-12)


def test_a_continuous_pole_is_sampled_exactly():
    plant = zj.discretise(zj.Plant(zj.Interval(-3, 2), 1, 1, steady=True, **SETS), [], 0.5)[0]
    study = zj.Study(plant, inputs=[0], steps=3, stop="alarm", trials=1, methods=["kalman"])
    replay = zj.replay(study, "kalman")
    exact = np.exp(0.5 * replay.unknowns.drawn["A_1_1"] * np.arange(4))
    assert replay.trace.states[:, 0] == pytest.approx(exact, rel=1e-12)
    assert any("taken as free to change" in remark for remark in replay.remarks)


def test_an_actual_value_may_not_move_a_tolerance_at_the_onset():
    plant = zj.Plant(zj.Interval(0.8, 0.1), 1, 1, steady=True, **SETS)
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5], actual={"A": 0.75})]
    assert zj.Study(plant, modes, inputs=[1]).scenarios
    with pytest.raises(zj.InputError, match="would change the plant's tolerance A_1_1"):
        _ = zj.Study(plant, modes, inputs=[1], onset=3).scenarios
