"""A study's continuous plant, against its matrix exponential as faults change between samples."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box
from scipy.linalg import expm

import zonojax as zj
from zonojax.core.systems import covers

A0, A1 = np.array([[0, 1], [-4, -1.0]]), np.array([[0, 1], [-3.6, -1.0]])
B, START = np.array([0, 1.0]), np.array([1, 0.5])
HEALTHY = zj.Mode("healthy")
BOUNDS = {"disturbance": 1e-4, "noise": 1e-4, "initial_set": 1}
# The fault's share at each sample, for this profile and an onset at step 1.
PROFILE, SHARES = {"ramp": 2, "lasts": 3, "every": 4}, [0, 0.5, 1, 1, 0, 0.5, 1]


def exact_states(lead):
    """The spring softens, the pump fades and a load comes on, around an input of 0.5."""

    def held(share, span):
        rate = B * ((1 - 0.6 * share) * 2 - 0.5 + 0.3 * share)
        return expm(span * np.pad(np.c_[A0 + share * (A1 - A0), rate], ((0, 1), (0, 0))))

    states = [np.r_[START, 1]]
    for now, late in zip(SHARES, SHARES[1:]):
        states.append(held(late, lead) @ held(now, 1 - lead) @ states[-1])
    return np.array(states)[:, :2]


def simulated_states(plant, mode, leads, trial=0):
    simulation = zj.Simulation(noise_scale=0, onset_lead=leads)
    study = zj.Study(plant, [HEALTHY, mode], steps=6, onset=1, inputs=[2], simulation=simulation)
    return zj.replay(study, "hull", trial=trial).trace.states


FAULT = {"actuator_gain": 0.4, "fault": zj.Signal(box([0], [0.3]), B), "profile": PROFILE}


def linear_states(leads, trial=0):
    plant = zj.Plant(A0, B, np.eye(2), operating_input=0.5, initial_state=START, **BOUNDS)
    plant, (mode,) = zj.discretise(plant, [zj.Mode("soft", A=A1, **FAULT)], 1)
    return simulated_states(plant, mode, leads, trial)


def test_each_trial_draws_one_of_the_leads():
    exact = np.array([exact_states(0), exact_states(0.3)])
    errors = [np.abs(linear_states([0, 0.3], trial) - exact).max(axis=(1, 2)) for trial in range(8)]
    assert np.min(errors, axis=1).max() < 1e-12
    assert set(np.argmin(errors, axis=1)) == {0, 1}


@pytest.mark.slow
def test_a_drift_has_the_dynamics_in_between_with_no_lead_too():
    assert linear_states(None) == pytest.approx(exact_states(0), abs=1e-12)


@pytest.mark.slow
def test_equations_change_within_a_sample_too():
    plant = zj.nonlinear_plant(
        rates=lambda x, u, p: jnp.array([x[1], -p["k"] * x[0] - x[1] + u[0] - 0.5]),
        outputs=lambda x, u, p: x,
        parameters={"k": 4},
        sample_time=1,
        substeps=8,
        operating_input=[0.5],
        initial_state=START,
        **BOUNDS | {"initial_set": box([0.01, 0.01], START)},
    )
    found = simulated_states(plant, zj.Mode("soft", parameters={"k": 3.6}, **FAULT), 0.3)
    assert found == pytest.approx(exact_states(0.3), abs=1e-5)


def test_a_study_shows_a_cover_that_misses_a_course(monkeypatch):
    """A cover for one change from healthy to faulty does not hold the way back."""
    soft = zj.Mode("soft", A=A1, profile={"lasts": 2})
    plant, modes = zj.discretise(zj.Plant(A0, None, np.eye(2), **BOUNDS), [HEALTHY, soft], 1)
    # With a twin that is never ruled out, trials go on past the fault's end.
    modes.append(dataclasses.replace(modes[1], name="twin"))
    settings = {"steps": 5, "onset": 1, "methods": ["hull"], "inject": ["soft"]}

    def run():
        with pytest.warns(UserWarning, match="are the same|some trials are wrong"):
            return zj.run(zj.Study(plant, modes, simulation={"onset_lead": 0.5}, **settings))

    assert_sound(run())

    # The cover of any course becomes that of one change.
    monkeypatch.setattr(covers, "drifting_switch", lambda *sides: covers.even_switch(*sides[:3]))
    monkeypatch.setattr(covers, "midway", lambda before, after: before)
    assert run().counts["wrong"].sum() > 0


def test_a_late_fault_s_disturbance_is_one_that_the_plant_can_have():
    """The set around its effect is larger, and need not lie within the cover's."""
    plant, modes = zj.discretise(
        zj.Plant(A0, None, np.eye(2), **BOUNDS), [HEALTHY, zj.Mode("soft", A=A1)], 1
    )
    drive = zj.Study(plant, modes, onset=1).scenarios[0].truth.course.steps.drive[0, 1, 0, 0]
    assert drive[:, 1:3] == pytest.approx(1e-4 * np.linalg.solve(A1, expm(A1) - np.eye(2)))
    assert not drive[:, 3:].any()


def test_the_ramps_of_a_grid_may_differ():
    plant = zj.discretise(zj.Plant(A0, None, np.eye(2), **BOUNDS), [], 1)[0]

    def modes(cell):
        return [HEALTHY, zj.Mode("soft", A=A1, continuous=True, profile={"ramp": cell["ramp"]})]

    short, long = zj.Study(plant, modes, grid={"ramp": [2, 1e12]}).scenarios
    assert short.truth.course.steps.A.shape == long.truth.course.steps.A.shape
    assert short.truth.course.steps.A[0, 1, 0, 0] == pytest.approx(expm((A0 + A1) / 2))


@pytest.mark.parametrize(
    ("sampled", "lead", "message"), [(False, 0.5, "continuous time"), (True, 1, "below 1")]
)
def test_a_lead_that_cannot_be_is_refused(sampled, lead, message):
    plant = zj.Plant(A0 / 10, None, np.eye(2), **BOUNDS)
    plant = zj.discretise(plant, [], 1)[0] if sampled else plant
    with pytest.raises(zj.InputError, match=f"simulation: onset_lead.*{message}"):
        _ = zj.Study(plant, simulation={"onset_lead": lead}).scenarios
