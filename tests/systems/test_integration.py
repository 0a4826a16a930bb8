"""Continuous nonlinear plants against closed forms: what happens within a sample is bounded too."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from jax import lax
from scipy.integrate import solve_ivp
from scipy.signal import StateSpace

import zonojax as zj

SHAFT = """
[plant]
continuous = true
sample_time = 0.1
initial_set = { center = [10], radius = 0.5 }
disturbance = { radius = 0.01 }
noise = { radius = 0.01 }
[plant.equations]
states = ["speed"]
rates = ["-0.2*speed - 2*sign(speed)"]
outputs = ["speed"]
"""


def study_from(text):
    Path("mine.toml").write_text(text, "utf-8")
    return zj.load_study("mine.toml")


def test_a_force_that_resonates_within_the_sample_raises_no_alarm():
    omega = 2 * np.pi
    A = np.array([[0, 1], [-(omega**2), -0.04 * omega]])
    bounds = {"initial_set": box([0.01, 0.06]), "E": [[0], [1]], "disturbance": 0.1, "noise": 1e-4}
    plant = zj.nonlinear_plant(
        rates=lambda x, u: A @ x, outputs=lambda x, u: x[:1], sample_time=1, substeps=40, **bounds
    )

    def forced(t, x):
        return A @ x + [0, 0.099 * np.sin(omega * t)]

    log = solve_ivp(forced, (0, 20), [0, 0], t_eval=range(20), rtol=1e-10, atol=1e-13).y[0]
    found = zj.diagnose(zj.Study(plant), outputs=log)
    assert found.alarm_row is None and not found.unwatched
    assert zj.diagnose(zj.Study(plant), outputs=10 * log).alarm_row is not None


@pytest.mark.slow
def test_a_fault_signal_goes_through_the_nonlinear_flow():
    bounds = {"initial_set": box([0.01]), "disturbance": 1e-4, "noise": 1e-3}
    plant = zj.nonlinear_plant(
        rates=lambda x, u: x * x, outputs=lambda x, u: x, sample_time=1, substeps=4, **bounds
    )
    modes = [zj.Mode("healthy"), zj.Mode("push", fault=zj.Signal(box([0.05], [0.15]), [[1]]))]
    # dx/dt = x² + 0.19 from row 5 on.
    log = np.r_[np.zeros(5), 0.19**0.5 * np.tan(0.19**0.5 * np.arange(2))]
    assert list(zj.diagnose(zj.Study(plant, modes), outputs=log).consistent) == ["push"]


def test_a_shaft_that_sticks_raises_no_alarm():
    study, times = study_from(SHAFT), 0.1 * np.arange(60)
    for start in np.linspace(9.6, 10.4, 5):
        speed = np.maximum((start + 10) * np.exp(-0.2 * times) - 10, 0)
        found = zj.diagnose(study, outputs=speed)
        assert found.alarm_row is None and not found.unwatched
    assert zj.diagnose(study, outputs=10 * np.exp(-0.2 * times)).alarm_row is not None


def test_a_log_s_step_is_compared_with_the_sample_time():
    bounds = {"initial_set": box([0.1], [1]), "disturbance": 0.001, "noise": 0.005}
    plant = zj.nonlinear_plant(
        rates=lambda x, u: -0.1 * x**2, outputs=lambda x, u: x, sample_time=1, **bounds
    )
    times = np.arange(0, 20, 0.5)
    with pytest.raises(zj.InputError, match=r"0\.5"):
        zj.diagnose(zj.Study(plant, log={"time": "t"}), {"t": times, "y1": 1 / (1 + 0.1 * times)})


def test_a_plant_made_after_an_edit_has_the_new_equations():
    settings = {"outlet": 0.2}

    def step(x, u):
        return x + u - settings["outlet"] * jnp.sqrt(x)

    def slope():
        bounds = {"initial_set": box([0.1], [1]), "disturbance": 0.001, "noise": 0.005}
        plant = zj.nonlinear_plant(next=step, outputs=seen, operating_input=[0.2], **bounds)
        return plant.A.center[0, 0]

    def seen(x, u):
        return x

    assert slope() == pytest.approx(0.9)
    settings["outlet"] = 0.3
    assert slope() == pytest.approx(0.85)


def test_more_substeps_do_not_lengthen_the_tape():
    few, many = (
        zj.Model.of(study_from(f"{SHAFT}substeps = {count}").plant_at(0)).maps for count in (1, 100)
    )
    assert few.moving == many.moving and many.substeps == 100


@pytest.mark.slow
def test_a_file_s_tables_and_angles():
    text = SHAFT.replace(
        '["speed"]\n', '["speed"]\ntables.drag = { x = [0, 5, 9], y = [0, 1, 5] }\n', 1
    )
    text = text.replace("0.2*speed - 2*sign(speed)", "drag(speed)")
    study = study_from(
        text.replace('outputs = ["speed"]', 'outputs = ["speed", "atan2(speed, -2)"]')
    )

    def log(drags):
        def rates(t, x):
            return -np.interp(x, [0, 5, 9], drags)

        speed = solve_ivp(rates, (0, 4), [10], t_eval=np.arange(40) / 10, rtol=1e-9).y[0]
        return np.c_[speed, np.arctan2(speed, -2)]

    assert zj.diagnose(study, outputs=log([0, 1, 5])).alarm_row is None
    assert zj.diagnose(study, outputs=log([0, 1.5, 5])).alarm_row is not None


@pytest.mark.parametrize("linear", [pytest.param(False, marks=pytest.mark.slow), True])
def test_uneven_steps_are_allowed_for_in_a_log_and_in_a_live_loop(linear):
    bounds = {"initial_set": box([0.01]), "inputs": box([1]), "disturbance": 1e-4, "noise": 1e-3}
    plant = zj.nonlinear_plant(
        rates=lambda x, u: u - x, outputs=lambda x, u: x, sample_time=0.25, **bounds
    )
    if linear:
        plant = zj.from_state_space(StateSpace(-1, 1, 1, 0), sample_time=0.25, **bounds)
    lengths = 0.25 * np.resize([1, 1, 1.08, 1, 0.93], 40)
    inputs, levels = np.random.default_rng(0).choice([-1.0, 1], 40), [0.0]
    for u, length in zip(inputs[:-1], lengths):
        levels.append(u + (levels[-1] - u) * np.exp(-length))
    biased = levels + 0.1 * (np.arange(40) >= 30)
    log = {"t": np.cumsum(lengths) - lengths, "u1": inputs, "y1": biased}
    assert zj.diagnose(zj.Study(plant, log={"time": "t"}), log).alarm_row == 30
    monitor = zj.Monitor(plant, unevenness=0.08)
    assert [monitor.update(*sample) for sample in zip(biased[:31], inputs)][-1].alarm_row == 30


def test_an_edit_inside_a_loop_s_body_is_seen():
    settings = {"factor": 2.0}

    def body(x, _):
        return settings["factor"] * x, None

    def twice(x):
        return lax.scan(body, x, length=2)[0]

    assert zj.enclose(twice, box([1])).radius[0] == pytest.approx(4)
    settings["factor"] = 3.0
    assert zj.enclose(twice, box([1])).radius[0] == pytest.approx(9)


@pytest.mark.parametrize(
    ("function", "mend"), [(np.sin, "jnp.sin"), (lambda x: x if x[0] > 0 else -x, "jnp.where")]
)
def test_plain_python_in_a_function_is_told_its_mend(function, mend):
    with pytest.raises(zj.InputError, match=mend):
        zj.enclose(function, box([1]))


def test_a_plant_too_stiff_to_integrate_still_has_its_linearisation():
    bounds = {
        "initial_set": box([0.1], [1]),
        "disturbance": 0.01,
        "noise": 0.01,
        "inputs": box([1]),
    }
    with pytest.warns(UserWarning, match="the step is too long"):
        plant = zj.nonlinear_plant(
            rates=lambda x, u: 2000 * (3 * u - x), outputs=lambda x, u: x, sample_time=1, **bounds
        )
    assert [plant.A.center.item(), plant.B.center.item()] == pytest.approx([0, 3], abs=1e-6)
