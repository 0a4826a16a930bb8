"""Each user of `Model.state_box` and `Model.output_box`, where its bound is attained.

As in test_instant.py, all numbers are positive, so the worst case has each at its upper end.
"""

import dataclasses

import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.core.diagnosis.separation import _mode_outputs
from zonojax.core.statistical.bounded_risk import _stacked
from zonojax.logs.fitting.bounds_lp import Programme, Track
from zonojax.logs.reading.log import Samples

U, LAG = 3.0, 0.15
MATRICES = [zj.Interval([[c]], r) for c, r in [(0.5, 0.1), (2, 0.3), (3, 0.2), (0.7, 0.05)]]
BOUNDS = {"disturbance": 0, "noise": 0, "initial_set": box([0.5], [2]), "inputs": box([1], [2])}
MODE = zj.Mode("worn", actuator_gain=zj.Interval([0.8], 0.1), sensor_gain=zj.Interval([1.1], 0.2))
PLANT = zj.Plant(*MATRICES, operating_input=1, operating_output=5, **BOUNDS)
PROBLEM = zj.Problem.of(PLANT, [MODE], max_generators=8)
PROBLEM = dataclasses.replace(
    PROBLEM, models=dataclasses.replace(PROBLEM.models, input_spread=np.full((1, 1, 1), LAG))
)


def highest_state(x):
    return 0.6 * x + 2.3 * (0.9 * U - 1) + LAG * U


def highest_output(x):
    return 1.3 * (3.2 * x + 0.75 * (U - 1) + 5)


HIGHEST = [highest_output(2.5), highest_output(highest_state(2.5))]


def test_the_outputs_of_a_bounded_risk():
    found = _stacked(PROBLEM, [PROBLEM.model(0)] * 2, np.full((2, 1), U))
    assert found.center + np.abs(found.others).sum(axis=1) == pytest.approx(HIGHEST)


def test_the_outputs_of_a_separating_input():
    """The bound under any admissible input takes the operating point's offsets with either sign."""
    plant = dataclasses.replace(PLANT, operating_input=0)
    models = dataclasses.replace(
        zj.Problem.of(plant, [MODE]).models, input_spread=PROBLEM.models.input_spread
    )
    found = _mode_outputs(dataclasses.replace(PROBLEM, models=models), 0, 1, True)
    highest = found.offset + U * (found.response + np.abs(found.segments[:, 0])).sum(axis=1)
    states = np.array([2.5, highest_state(2.5) + 2.3])
    expected = highest_output(states) + 1.3 * 0.75
    assert highest + np.abs(found.generators).sum(axis=1) == pytest.approx(expected)


def test_what_a_calibration_leaves_to_the_intervals():
    model = PROBLEM.model(0)
    x = np.array([[2.5]])
    track = Track(x, 0 * x, 0 * x, Samples(0 * x, np.array([[U]])))
    columns, bounds = Programme(model, zj.Nominal.of(model), track)._allowances(slice(1))
    centres = np.array([0.5 * 2.5 + 2 * (0.8 * U - 1), 1.1 * (3 * 2.5 + 0.7 * (U - 1) + 5)])
    assert centres + np.abs(columns) @ bounds[0] == pytest.approx([highest_state(2.5), HIGHEST[0]])
