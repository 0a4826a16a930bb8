"""A report says who chose the inputs, what a method fell back on, and which promise fails."""

import dataclasses
import warnings

import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.command.tasks.preparing import prepared
from zonojax.studies.design.separating import SeparatingInput
from zonojax.studies.methods import separating

LAG = zj.Plant(0.8, 0.2, 1, disturbance=0.005, noise=0.01, initial_set=0.02, inputs=box([1]))
HEALTHY, RANGE = zj.Mode("healthy"), zj.Interval([0.75], [0.15])
MODES = [HEALTHY, zj.Mode("weak", actuator_gain=0.8)]
PI = {"controller": zj.Controller(kp=1, ki=0.2)}
LIMITS = {"limits": zj.Limits(outputs=(-1, 1))}


def said(method, plant=LAG, modes=MODES, **settings):
    """The line on the inputs, the other remarks, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ready = prepared(zj.Study(plant, modes, methods=[method], **settings), {})
    told = " ".join(str(warning.message) for warning in caught)
    return ready.inputs[method], " ".join(ready.remarks[method]), told


@pytest.mark.parametrize(
    ("method", "settings", "expected"),
    [
        ("kalman", {"inputs": [1]}, "the inputs are the study's own."),
        (
            "kalman",
            {},
            "the inputs are chosen at each step by the rule of aafd, as none are given.",
        ),
        (
            "kalman",
            PI,
            "the probes are chosen at each step by the rule of aafd, as none are given.",
        ),
        ("aafd", {"inputs": [1]}, "by the rule of aafd, and not the study's."),
        ("passive", PI, "the controller acts alone."),
        ("passive", {}, "the input stays at its operating point."),
        ("probing", PI | LIMITS, "the probes are chosen at each step by the rule of probing."),
    ],
)
def test_who_chose_the_inputs(method, settings, expected):
    inputs, remarks, told = said(method, **settings)
    assert inputs.endswith(expected) and remarks == told == ""


def test_a_method_with_no_input_set_says_that_it_took_the_given_inputs():
    inputs, remarks, told = said("joint", dataclasses.replace(LAG, inputs=None), inputs=[1])
    assert inputs == "the inputs are the study's own."
    assert remarks == told and "keeps the Kalman gain" in told and "use the given ones" in told


SCHEDULED = zj.Plant(
    [[0.8, 0.2], [0, 0.7]],
    [0, 1],
    [1, 0],
    scheduling=zj.Scheduling([-1], [1], [0.02], A=[[[0.05, 0], [0, 0]]]),
    disturbance=0.05,
    noise=0.1,
    initial_set=0.5,
)


@pytest.mark.parametrize(
    ("method", "table", "expected"),
    [
        ("detection", {}, ""),
        ("detection", {"bound": 0.3}, "no gain meets the bound of 0.3"),
        ("detection", {"bound": 0.74}, "even the steady Kalman gain"),
        ("exclusion-stable", {"bound": 0.9, "input": "study"}, ""),
        ("degree", {"stability_margin": 0.9}, "Instead, the free gain is blended"),
    ],
)
def test_a_gain_that_falls_back_is_named_once_for_a_grid(method, table, expected):
    settings = {"inputs": [1], "settings": {method: table}, "grid": {"unused": [1, 2]}}
    _, remarks, told = said(method, SCHEDULED, [HEALTHY], **settings)
    assert remarks == told and (remarks.count(expected) == 1 if expected else not remarks)


def test_the_eigenvector_solver_gets_the_faults_of_detection():
    batches = prepared("circuit", {"methods": ["detection", "eigenvector"]})
    one, other = (batch.methods[0].observer.gain for batch in batches.batches.values())
    assert one.rule.state_faults.tolist() == other.rule.state_faults.tolist()
    assert set(one.conditions.bound) == set(other.conditions.bound) == {0.3}
    assert batches.remarks == {"detection": [], "eigenvector": []}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ""),
        (PI, "only in an open loop"),
        (LIMITS, "only in an open loop"),
        ({"onset": 2}, "there from step 0"),
        ({"settings": {"separating": {"length": 2}}}, "only with a window of 10"),
        ({"settings": {"separating": {"test": "gauge"}}}, "only with a window of 10"),
    ],
)
def test_what_voids_a_separating_input_s_certificate(settings, expected, monkeypatch):
    certified = SeparatingInput(np.ones((10, 1)), 1.0, 2.0)
    monkeypatch.setattr(separating, "separating_input", lambda *_, **__: certified)
    _, remarks, told = said("separating", **settings)
    assert remarks == told and (expected in remarks if expected else not remarks)


@pytest.mark.parametrize(
    ("method", "settings", "expected"),
    [
        ("bayes", {"sampling": "gaussian"}, ""),
        ("bayes", {}, "the noise is uniform, not Gaussian"),
        ("cusum", {"sampling": "gaussian", "simulation": {"noise_scale": 2}}, "another variance"),
        ("chi-square", {"sampling": "gaussian", "simulation": {"A": 0.7}}, "true matrices"),
        ("bayes", {"sampling": "gaussian", "onset": 3}, "merge all onsets"),
        ("bounded-risk", {"sampling": "vertex"}, ""),
        ("bounded-risk", {"sampling": "held"}, "not independent"),
        ("bounded-risk", {"sampling": "student"}, "may pass its bounds"),
        ("bounded-risk", {"simulation": {"noise_scale": 1.1}}, "may pass its bounds"),
        (
            "bounded-risk",
            {"sampling": "vertex", "settings": {"bounded-risk": {"law": "unimodal"}}},
            "not unimodal",
        ),
    ],
)
def test_noise_that_voids_a_risk(method, settings, expected):
    remarks = said(method, inputs=[1], **settings)[1]
    assert expected in remarks if expected else not remarks


@pytest.mark.parametrize(
    ("fault", "is_beyond"),
    [
        ({"actuator_gain": 0.7, "profile": {"ramp": 100}}, True),
        ({"sensor_gain": RANGE, "steady": True}, True),
        ({"actuator_gain": RANGE, "actual": {"actuator_gain": [0.9]}}, True),
        ({"A": zj.Interval([[0.7]], 0.05), "actual": {"A": 0.75}}, True),
        ({"fault": zj.Signal(box([1], [2]), F=1), "actual": {"fault": [1.5]}}, True),
        ({"actuator_gain": RANGE, "steady": True, "actual": {"actuator_gain": [0.9]}}, False),
        ({"actuator_gain": RANGE}, False),
        ({"A": zj.Interval([[0.7]], 0.05), "steady": True, "actual": {"A": 0.75}}, False),
    ],
)
def test_a_fault_that_the_filters_do_not_allow_for(fault, is_beyond):
    modes = [HEALTHY, zj.Mode("odd", **fault)]
    _, remarks, told = said("bayes", modes=modes, inputs=[1], sampling="gaussian")
    assert ("risk of bayes does not hold for odd" in told) == is_beyond
    assert ("does not hold for odd" in remarks) == is_beyond


@pytest.mark.parametrize(
    ("method", "settings", "reason"),
    [
        ("window", {"settings": {"window": {"filter": False}}}, "the filter is off"),
        ("chi-square", {}, "a statistical test may reject the true mode"),
        ("window", {"sampling": "gaussian"}, "the simulated plant may leave its model"),
        (
            "window",
            {"modes": [HEALTHY, zj.Mode("dead", actuator_gain=0, watched=False)]},
            "an injected mode is not watched",
        ),
    ],
)
def test_what_voids_the_limits(method, settings, reason):
    assert (
        f"the limits are not promised, as {reason}." in said(method, **PI, **LIMITS, **settings)[1]
    )


@pytest.mark.parametrize(("signal", "warns"), [(None, True), (zj.Signal(box([0]), E=1), False)])
def test_a_mode_s_own_A_at_an_operating_point_is_warned_of(signal, warns):
    plant = dataclasses.replace(LAG, operating_output=[5])
    told = said("kalman", plant, [HEALTHY, zj.Mode("leak", A=0.7, fault=signal)])[2]
    assert ("'leak' has its own A, which acts only on the deviation" in told) == warns
