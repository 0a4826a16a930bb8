"""Delays, rounding and missing samples: in the models, the truth, and the other features."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box
from scipy.linalg import expm

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.core.control.refusals import ranges
from zonojax.studies.trials.replay import trace_trials

A = np.array([[0.83, 0.21], [-0.17, 0.64]])
B = np.array([[0.31, -0.07], [0.52, 0.44]])
C = np.array([[1.3, 0.2], [-0.4, 0.9]])
U0 = np.array([2.7, -1.3])
Y0 = np.array([11.3, -4.1])
BOUNDS = {"disturbance": 0.003, "noise": 0.004, "initial_set": 0.02}
REST = {"operating_input": U0, "operating_output": Y0, "inputs": box([1, 1], U0)}
DELAYS = {"input_delay": [2, 0], "output_delay": [0, 1], "earlier_inputs": 0.1}
SENSORS = {"resolution": [0.037, 0.011], "read_every": [1, 3], "lost": [0.3, 0]}
MODES = [
    zj.Mode("healthy"),
    zj.Mode("weak", actuator_gain=zj.Interval([0.7, 1], [0.05, 0])),
    zj.Mode("sensor", sensor_gain=[1, 0.8]),
]


def plant_with(**signals):
    return zj.Plant(A, B, C, **BOUNDS | REST | signals)


def traces(study, method="kalman", count=1):
    batch = study_and_batches(study, {"methods": [method]})[1][method]
    return trace_trials(batch, 0, 0, np.arange(count))


def response(model, start, inputs):
    """The outputs at the centres of a model."""
    plant, x, outputs = zj.Nominal.of(model), start, []
    for u in inputs:
        direct = 0 if plant.D is None else plant.D @ u
        outputs.append(plant.C @ x + direct + model.sensor_gain.center * model.bias)
        x = plant.A @ x + plant.B @ u + model.disturbance.center + model.shared.center[: len(x)]
    return np.array(outputs)


def shifted(rows, delays, before):
    return np.transpose(
        [
            np.r_[[first] * d, column][: len(rows)]
            for column, d, first in zip(rows.T, delays, before)
        ]
    )


def test_a_delayed_model_is_the_plain_one_with_shifted_signals():
    """It is scheduled and feeds through, and the mode moves the operating point's output."""
    D = np.array([[0.2, -0.6], [0.5, 0.3]])
    terms = {"A": [0.1 * A.T], "B": [0.3 * B.T], "C": [0.2 * C.T], "D": [0.4 * D.T]}
    scheduling = zj.Scheduling([0], [1], **terms)
    plain = plant_with(D=D, scheduling=scheduling, operating_state=[3.1, -0.7])
    delayed = dataclasses.replace(plain, input_delay=[2, 1], output_delay=[0, 3], earlier_inputs=0)
    mode = zj.Mode("other", C=1.2 * C, sensor_gain=[0.9, 0.7], acts_on="absolute")
    inputs = U0 + np.random.default_rng(0).normal(size=(12, 2))
    models = [zj.Model.of(plant, mode).at(np.array([0.6])) for plant in (plain, delayed)]
    expected = response(models[0], np.zeros(2), shifted(inputs, [2, 1], U0))
    found = response(models[1], np.zeros(8), inputs)
    assert found[3:] == pytest.approx(shifted(expected, [0, 3], Y0)[3:], abs=1e-12)


def test_the_lines_start_with_all_that_any_mode_can_have_put_there():
    signals = {"input_delay": [1, 0], "output_delay": [0, 1], "earlier_inputs": 0.1}
    start = zj.Problem.of(plant_with(**signals), MODES).initial_set
    lower, upper = start.interval_hull()
    assert lower[2] == pytest.approx(0.65 * 2.6 - 2.7 - 0.01)  # A product's bound is centred.
    assert lower[3] == pytest.approx(-1.3 * 0.02)
    assert upper[2:] == pytest.approx([0.1, 1.3 * 0.02])


@pytest.mark.parametrize("unevenness", [0, 0.05])
def test_a_cover_holds_a_gain_that_drops_within_the_sample_in_which_an_input_arrives(unevenness):
    rates, column = np.array([[-1.0, 4], [-4, -1]]), np.array([[0.0], [1]])
    sets = {"disturbance": 0, "noise": 0, "initial_set": 0, "earlier_inputs": 0}
    plant = zj.Plant(rates, column, np.eye(2), input_delay=2, **sets)
    plant, modes = zj.discretise(plant, [MODES[0], zj.Mode("dead", actuator_gain=[0])], 0.5)
    cover = zj.Model.covering(plant, *modes, unevenness)
    states = box(np.zeros(cover.sizes[0]))
    for step, u in enumerate([3.0, 0.0, 0.0]):
        states = zj.Instant(cover, [u], np.zeros(2)).transition(states).image(states)
        if step == 0:  # After an alarm, the mode's own model takes the line over as it is.
            assert states.center[3] - states.radius[3] <= 0
    for healthy in (0.1, 0.25, 0.4):
        pushed = np.linalg.solve(rates, (expm(rates * healthy) - np.eye(2)) @ column[:, 0] * 3)
        true = expm(rates * (0.5 - healthy)) @ pushed
        assert (np.eye(2, cover.sizes[0]) @ states).contains(true)


def test_equations_get_the_end_of_an_inputs_line_and_fill_that_of_an_output():
    sets = {"disturbance": 0, "noise": 0, "initial_set": box([0.5], [2]), "earlier_inputs": 0.25}
    delays = {"input_delay": 1, "output_delay": 1, "operating_input": [1]}
    functions = {"next": lambda x, u: 3 * u, "outputs": lambda x, u: -2 * x}
    plant = zj.nonlinear_plant(**functions, **sets, **delays)
    problem = zj.Problem.of(plant, [zj.Mode("range", actuator_gain=zj.Interval([0.5], 0.125))])

    @jax.jit
    def moved(model, states):
        return zj.Instant(model, [8.0], [-4.0]).transition(states).image(states)

    start = problem.initial_set
    assert (
        pytest.approx(np.array([[2, 0.5], [0.5, 0.28125], [-4, 1]]))
        == np.array([start.center, start.radius]).T
    )
    after = moved(problem.model(0), start)
    assert after.center == pytest.approx(np.array([1.5, 4, -4]))
    assert after.radius == pytest.approx(np.array([3 * 0.28125, 1, 1]))


STUDY = zj.Study(
    plant_with(**DELAYS, **SENSORS),
    MODES,
    steps=24,
    trials=64,
    onset=[0, 6],
    sampling="vertex",
    inject=["weak", "sensor", "healthy"],
    max_generators=40,
)


def test_the_truth_delays_rounds_pauses_and_loses():
    study = STUDY.replace(inject=["healthy"], simulation={"noise_scale": 0})
    trace = traces(study, count=64)
    sent = trace.inputs - U0
    arrived = np.stack([sent[:, :-2, 0], sent[:, 2:, 1]], axis=-1)
    assert trace.states[:, 3:] == pytest.approx(trace.states[:, 2:-1] @ A.T + arrived @ B.T)
    true = trace.states @ C.T + Y0
    assert trace.true_outputs == pytest.approx(true)
    due = np.stack([true[:, 1:, 0], true[:, :-1, 1]], axis=-1)
    expected = np.round(due / SENSORS["resolution"]) * SENSORS["resolution"]
    is_read = ~np.isnan(trace.outputs[:, 1:])
    assert trace.outputs[:, 1:][is_read] == pytest.approx(expected[is_read], abs=1e-12)
    assert (is_read[..., 1] == (np.arange(1, 25) % 3 == 0)).all()
    assert is_read[..., 0].mean() == pytest.approx(0.7, abs=0.04)
    assert len(np.unique(is_read[..., 0], axis=0)) == 64


def test_a_study_with_every_kind_of_signal_is_sound_and_isolates():
    results = zj.run(STUDY, methods=["window"], precision="float32")
    assert_sound(results)
    assert min(results.rate("window", "weak"), results.rate("window", "sensor")) > 0.9


def test_rounding_alone_reaches_its_bound_and_excludes_nothing_in_float32():
    """With no noise, each output is all but halfway between two steps, far from 0."""
    sets = {"disturbance": 0, "noise": 0, "initial_set": 0}
    plant = zj.Plant(0, 1, 1, resolution=0.37, operating_output=[0.37 * 1000.5], **sets)
    inputs = 0.37 * np.arange(40)[:, None] + 1e-4 * np.random.default_rng(0).normal(size=(40, 1))
    study = zj.Study(plant, steps=40, inputs=inputs, stop="alarm", precision="float32")
    trace = traces(study)
    assert trace.alive.all()
    assert (np.abs(trace.residuals.center) > 0.18).all()
    assert trace.residuals.radius.max() < 0.19


def test_one_step_rules_see_a_delayed_input():
    """The fault shows only under a negative input, which a tie would never choose."""
    sets = {"disturbance": 0.01, "noise": 0.01, "initial_set": 0.01, "earlier_inputs": 0}
    inputs = box([0.5], [-0.5])
    plant = zj.Plant(0.5, 1, 1, inputs=inputs, input_delay=3, output_delay=2, **sets)
    problem = zj.Problem.of(plant, [MODES[0], zj.Mode("weak", actuator_gain=[0.5])])
    for rule in zj.AAFDInput(), zj.Probing.of(problem, lookahead=1):
        bank = zj.Bank(problem, zj.Method(input_rule=rule))
        assert bank.choose(bank.init(0.0)).input.tolist() == [-1]


def test_a_controller_sees_the_last_reading_of_a_missing_output():
    plant = zj.Plant(0.9, 1, 1, read_every=2, **BOUNDS)
    controller = zj.Controller(kp=2, reference=[[1.0], [1.5], [3.0], [3.5]])
    bank = zj.Bank(zj.Problem.of(plant, controller=controller), zj.Method())
    state, inputs = bank.init(np.nan), []
    for reading in (0.25, np.nan, np.nan, 0.5):
        choice = bank.choose(state)
        inputs.append(float(choice.input[0]))
        state = bank.step(state, choice, reading)[0]
    assert inputs == pytest.approx([0, 2 * 1.25, 2 * 2.75, 2 * 3.25])


def test_the_proof_of_the_limits_knows_the_delay_and_the_rounding():
    def problem(**signals):
        plant = zj.Plant(0.9, 1, 1, disturbance=0.01, noise=0, initial_set=0, **signals)
        loop = {"controller": zj.Controller(kp=0.5), "limits": {"states": (-1, 1)}}
        return zj.Problem.of(plant, **loop)

    # x⁺ = 0.9 x - 0.5 (x⁻ + rounding) + w, whose worst case is the sum of its pulse response.
    pulse = [0, 1]
    for _ in range(200):
        pulse.append(0.9 * pulse[-1] - 0.5 * pulse[-2])
    for delay in ({"input_delay": 1, "earlier_inputs": 0}, {"output_delay": 1}):
        proved = ranges(problem(resolution=0.04, **delay).loop, "float64")
        assert proved[0, 1, 0] == pytest.approx(np.abs(pulse).sum() * 0.02, rel=1e-3)
    with pytest.warns(UserWarning, match="cannot be shown to keep the loop stable"):
        problem(output_delay=4)
    with pytest.warns(UserWarning, match="nothing is promised .* read_every or lost"):
        assert problem(lost=0.1).loop.certificates is None


def test_a_study_file_has_the_keys_and_may_put_them_on_a_grid(tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        [plant]
        A = -1
        B = 1
        C = 1
        continuous = true
        sample_time = 0.3
        disturbance = { radius = 0.1 }
        noise = { radius = 0.1 }
        initial_set = { radius = 0.1 }
        input_delay = "delay"
        earlier_inputs = { lower = 0, upper = 2 }
        output_delay = 1
        resolution = 0.3
        read_every = 2
        lost = "loss"
        [grid]
        delay = [0, 30]
        loss = [0, 0.2]
        """
    )
    study = zj.load_study(tmp_path / "s.toml")
    plant = study.plant_at(3)
    assert (plant.input_delay, plant.output_delay, plant.read_every) == ((30,), (1,), (2,))
    assert (plant.lost, plant.resolution, plant.earlier_inputs.center) == (0.2, 0.3, 1)
    assert [one.problem.models.sizes[0] for one in study.scenarios] == [2, 2, 62, 62]


def test_a_traced_plant_may_have_signals():
    def radius(gain, resolution):
        plant = zj.Plant(A, gain * jnp.asarray(B), C, **BOUNDS, **DELAYS, resolution=resolution)
        problem = zj.Problem.of(plant, MODES)
        return problem.models.noise.radius[0, 0] + problem.models.A.center[0, 0, 2]

    assert jax.jit(jax.grad(radius, (0, 1)))(1.0, 0.1) == pytest.approx((B[0, 0], 0.5))


@pytest.mark.parametrize(
    ("signals", "complaint"),
    [
        ({"input_delay": 1}, "Give earlier_inputs"),
        ({"output_delay": 1, "D": B}, "Give earlier_inputs"),
        ({"earlier_inputs": 0}, "only with a delay"),
        ({"output_delay": 0.5}, "output_delay is 0.5. Give a whole number"),
        ({"output_delay": [1, 2, 3]}, "Give 2, or one for all"),
        ({"output_delay": 1e9}, "Shorten the delays"),
        ({"read_every": 0}, "read_every is 0.0. Give a whole number of 1 or more"),
        ({"resolution": -1}, "resolution is"),
        ({"lost": 20}, "shares from 0 to 1"),
        ({"output_delay": 1, "means": zj.Means([1], [[1, 1]], A)}, "means do not go with"),
        ({"D": B, **DELAYS}, "input 1 has an actuator_gain, and reaches an output through D"),
    ],
)
def test_signals_that_are_refused(signals, complaint):
    with pytest.raises(zj.InputError, match=complaint):
        zj.Problem.of(plant_with(**signals), MODES)


@pytest.mark.parametrize(
    ("signals", "method", "complaint"),
    [
        ({"lost": 0.1}, "separating", "Remove read_every and lost"),
        ({"read_every": 2}, "bounded-risk", "Remove read_every and lost"),
        ({"resolution": 0.1}, "bounded-risk", "Remove resolution"),
        (DELAYS, zj.Method(input_rule=zj.JointInput()), "cannot see past input_delay"),
        (DELAYS, None, "analyze does not take"),
        ({"lost": 0.1}, None, "analyze needs every output"),
    ],
)
def test_methods_that_cannot_take_a_signal_say_so(signals, method, complaint):
    study = zj.Study(plant_with(**signals), MODES, inputs=U0)
    with pytest.raises(zj.InputError, match=complaint):
        zj.run(study, methods={"own": method}) if method else zj.analyze(study)


@pytest.mark.slow
def test_the_window_learns_tolerances_through_the_delays():
    def rate(steady):
        gain = zj.Parameter(zj.Interval(0, 0.15), B=B, C=0.1 * C.T, A=0.1 * A)
        own = BOUNDS | REST | DELAYS | {"resolution": 0.01, "lost": 0.1, "steady": steady}
        plant = zj.Plant(A - np.eye(2), B, C, parameters={"gain": gain}, **own)
        modes = [MODES[0], zj.Mode("weak", actuator_gain=[0.98, 1])]
        plant, modes = zj.discretise(plant, modes, 0.7)
        inputs = U0 + np.random.default_rng(0).choice([-1, 1], (24, 2))
        study = STUDY.replace(plant=plant, modes=modes, inject=["weak", "healthy"], inputs=inputs)
        results = zj.run(study, methods=["window"], trials=32)
        assert_sound(results)
        return results.rate("window", "weak")

    assert rate(True) > rate(False) + 0.3


@pytest.mark.slow
def test_a_truth_that_breaks_down_is_no_missing_sample():
    plant = plant_with(lost=0.1)
    broken = zj.Simulation(sampler=lambda key, step, last: jnp.nan + last)
    study = zj.Study(plant, MODES, inputs=U0, simulation=broken, trials=4, methods=["kalman"])
    assert (zj.run(study).counts["failed"] == 4).all()


@pytest.mark.slow
def test_a_delayed_loop_keeps_its_limits_and_passes_verify():
    plant = plant_with(**DELAYS, resolution=0.02, inputs=box([3, 3], U0))
    loop = {
        "controller": zj.Controller(kp=0.05 * np.eye(2)),
        "limits": {"outputs": (Y0 - 3, Y0 + 3)},
    }
    study = STUDY.replace(
        plant=plant, modes=MODES[:2], inject=["weak"], methods=["probing"], **loop
    )
    results = zj.run(study)
    assert_sound(results)
    assert results.counts["violations"].sum() == 0
    assert results.rate("probing") > 0.9
    assert zj.verify(study, trials=2).passed
    assert len(zj.plot.closed_loop(zj.replay(study, "probing")).axes) == 4


@pytest.mark.slow
def test_figures_and_bounds_show_the_plants_own_states():
    trial = zj.replay(STUDY.replace(steps=12), "window")
    lower, upper = trial.window_bounds()[:, : trial.last_step + 1, 1]
    states = trial.trace.states[: trial.last_step + 1]
    assert ((lower - 1e-9 <= states) & (states <= upper + 1e-9)).all()
    for figure in zj.plot.state_bounds, zj.plot.residuals, zj.plot.replay:
        assert len(figure(trial).axes) == 2
    assert zj.verify(STUDY, methods=["kalman"], trials=1).passed


@pytest.mark.slow
def test_the_kalman_banks_take_delays_and_gaps():
    plant = plant_with(**DELAYS, read_every=[1, 3], lost=0.3)
    modes = [MODES[0], zj.Mode("weak", actuator_gain=[0.7, 1]), MODES[2]]
    study = STUDY.replace(plant=plant, modes=modes, sampling="gaussian", onset=0, inputs=U0)
    results = zj.run(study, methods=["bayes", "chi-square"])
    assert min(results.rate("bayes"), results.rate("chi-square")) > 0.95
