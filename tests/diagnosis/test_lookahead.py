"""The default inputs look ahead where one step cannot see their effect, and nowhere else."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import assert_sound, box

import zonojax as zj
from zonojax.command.files.bundled import bundled_studies
from zonojax.command.tasks.preparing import prepared
from zonojax.core.diagnosis import problem as problems
from zonojax.core.diagnosis.lookahead import Lookahead
from zonojax.core.diagnosis.problem import steps_needed
from zonojax.core.systems.points import point_step
from zonojax.studies.design.rollout import Sampler
from zonojax.studies.verification.aggregate import recipe_of

HEALTHY = zj.Mode("healthy")
MODES = [HEALTHY, zj.Mode("weak", actuator_gain=0.8), zj.Mode("low", sensor_gain=0.9)]
BOUNDS = {"disturbance": 0, "noise": 0.01, "initial_set": 0.01}


def chain(degree, dt=0.1, continuous=False, **changes):
    """So many integrators from the input to the output. A tie would choose the input 0."""
    rates = dt * np.eye(degree + 1, k=1)
    step = scipy.linalg.expm(rates) if continuous else np.eye(degree + 1) + rates
    bounds = BOUNDS | {"inputs": box([0.5], [-0.5])} | changes
    return zj.Plant(step[:-1, :-1], step[:-1, -1:], np.eye(1, degree), **bounds)


def needed(plant, modes=MODES, **settings):
    return steps_needed(zj.Problem.of(plant, modes, **{"steps": 40} | settings))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_it_looks_until_a_held_input_has_moved_the_output_by_its_noise(degree, continuous):
    def response(k):
        share = k**degree / math.factorial(degree) if continuous else math.comb(k, degree)
        return 0.5 * 0.11**degree * share

    expected = next(k for k in range(40) if response(k) >= 0.01)
    assert needed(chain(degree, 0.11, continuous)) == expected > 1


@pytest.mark.parametrize("continuous", [False, True])
def test_no_unit_changes_the_look_or_the_choice(continuous):
    step = scipy.linalg.block_diag(chain(3, 0.1, continuous).A.center, 0.9)
    B = scipy.linalg.block_diag(chain(3, 0.1, continuous).B.center, 0.1)
    modes = [HEALTHY, zj.Mode("a", actuator_gain=[0.8, 1]), zj.Mode("b", sensor_gain=[1, 0.9])]

    def run(x, u, y):
        sets = {"disturbance": box(1e-4 * x), "noise": box(0.01 * y), "initial_set": box(0.01 * x)}
        matrices = x[:, None] * step / x, x[:, None] * B / u, y[:, None] * np.eye(4)[[0, 3]] / x
        plant = zj.Plant(*matrices, inputs=box(0.5 * u, [-0.5, 0.2] * u), **sets)
        problem = zj.Problem.of(plant, modes, steps=12, max_generators=60)
        inputs = zj.simulate(problem, zj.Method(), jax.random.key(0), 1).inputs
        return int(problem.lookahead.steps), (inputs / u).round(5).tolist()

    untidy = np.array([3e4, 7e-3, 0.2, 1e6]), np.array([2e-5, 410]), np.array([9e5, 3e-4])
    assert run(*untidy) == run(np.ones(4), np.ones(2), np.ones(2))


@pytest.mark.parametrize(
    ("plant", "modes"),
    [
        (chain(1, 1e-4), MODES),  # Faint, but no later step is any better for its length.
        (chain(2, 1, True), MODES),  # It grows fourfold, but its first step is plain to see.
        (chain(1, input_delay=3, output_delay=2, earlier_inputs=0), MODES),
        (chain(3), [HEALTHY]),
        (chain(3), [HEALTHY, zj.Mode("bias", fault=zj.Signal(box([0.1], [1]), F=1))]),
        (chain(3, inputs=box([0], [1])), MODES),
    ],
)
def test_where_looking_ahead_would_add_nothing(plant, modes):
    assert zj.Problem.of(plant, modes, steps=40).lookahead is None


@pytest.mark.parametrize(("gain", "looks"), [([1, 0.8], False), ([0.8, 1], True)])
def test_a_late_signal_counts_only_if_the_modes_differ_in_it(gain, looks):
    A = scipy.linalg.block_diag(chain(3).A.center, 0.9)
    plant = zj.Plant(A, 0.1 * np.eye(4)[:, 2:], np.eye(4)[[0, 3]], inputs=box([1, 1]), **BOUNDS)
    assert (needed(plant, [HEALTHY, zj.Mode("weak", actuator_gain=gain)]) > 1) == looks


def test_delays_are_not_counted():
    assert needed(chain(3, input_delay=2, output_delay=3, earlier_inputs=0)) == needed(chain(3))


@pytest.mark.parametrize("name", bundled_studies())
def test_of_the_bundled_studies_only_the_quadrotor_looks_ahead(name):
    study = zj.load_study(name)
    problem = zj.Problem.of(study.plant_at(0), study.modes_at(0), steps=study.steps_at(0))
    assert (problem.lookahead is not None) == (name == "quadrotor")


def test_delayed_equations_step_as_their_matrices_do():
    signals = {"input_delay": [2, 0], "output_delay": [0, 1], "earlier_inputs": 0}
    sets = BOUNDS | signals | {"initial_set": box([1, 1]), "inputs": box([1, 1])}
    A, B, C = np.random.default_rng(0).normal(size=(3, 2, 2))
    curved = zj.nonlinear_plant(next=lambda x, u: A @ x + B @ u, outputs=lambda x, u: C @ x, **sets)
    mode = zj.Mode("odd", actuator_gain=[0.7, 1.2], sensor_gain=[0.9, 1.1])
    models = [zj.Model.of(plant, mode) for plant in (curved, zj.Plant(A, B, C, **sets))]
    x, u = np.split(np.random.default_rng(1).normal(size=(7, 3)), [5])
    for found, expected in zip(*(point_step(model, x, u) for model in models)):
        np.testing.assert_allclose(found, expected)


def test_the_distance_is_that_of_the_stacked_outputs_given_the_present_one():
    A, B, C = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[0], [1.0]]), np.array([[2.0, 0]])
    plant = zj.Plant(A, B, C, disturbance=0.05, noise=0.1, initial_set=1, inputs=box([1]))
    problem = zj.Problem.of(plant, MODES[:2])
    states, tried = np.array([[0.3, -0.1], [0.2, 0.4]]), np.array([[1.0], [0.2], [-1]])
    look = Lookahead.of(problem.model(0), 4)
    found = look.distances(
        *jax.tree.map(jnp.asarray, (problem.models, states)), jnp.ones(2, bool), tried
    )

    P = scipy.linalg.solve_discrete_are(A.T, C.T, 0.05**2 * np.eye(2), [[0.1**2]])
    seen = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(5)])
    driven = np.hstack([np.vstack([0 * seen[:k], seen[: 5 - k]]) for k in range(1, 5)])
    covariance = (seen @ P @ seen.T + 0.05**2 * driven @ driven.T + 0.1**2 * np.eye(5)) / 3
    apart = (seen @ (states[0] - states[1]))[:, None] + driven @ np.tile(0.2 * B, (4, 1)) @ tried.T
    squares = (apart * np.linalg.solve(covariance, apart)).sum(axis=0)
    np.testing.assert_allclose(found[0] ** 2, squares - apart[0] ** 2 / covariance[0, 0], rtol=1e-4)


@pytest.mark.parametrize("precision", [pytest.param("float64", marks=pytest.mark.slow), "float32"])
def test_looking_ahead_isolates_what_the_one_step_rule_cannot(precision):
    methods = {"default": zj.Method(), "aafd": "aafd", "probing": "probing"}
    study = zj.Study(chain(4, 0.2), MODES, steps=30, trials=10, max_generators=24)
    with pytest.warns(UserWarning, match="aafd looks one step ahead.*Use the method probing"):
        results = zj.run(study, methods=methods, precision=precision, progress=False)
    assert_sound(results)
    assert results.rate("default") == results.rate("probing") == 1 and results.rate("aafd") == 0
    assert "For default: the inputs are chosen at each step by looking ahead" in str(results)


# Four wheels for three axes. Every corner of their box leaves some axis at rest.
WHEELS = np.array([[1, 0, -1, 0], [0, 1, 0, -1], [0.7] * 4]) / [[20], [28], [16]]


def satellite(**course):
    plant = zj.Plant(
        np.eye(6) + 0.5 * np.eye(6, k=3),
        np.vstack([0 * WHEELS, WHEELS]),
        np.eye(3, 6),
        disturbance=box([0] * 3 + [1e-4] * 3),
        noise=2e-3,
        initial_set=box([4e-3] * 3 + [1e-3] * 3),
        inputs=box([0.04] * 4),
    )
    modes = [HEALTHY]
    for key, count, loss in ("actuator_gain", 4, 0.2), ("sensor_gain", 3, 0.1):
        for index, own in enumerate(loss * np.eye(count)):
            gain = {key: zj.Interval(1 - own, own / 8)}
            modes.append(zj.Mode(f"{key}-{index}", **gain, **course))
    return plant, modes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("onset", "course"), [((5, 10), {}), (0, {"profile": zj.Profile(ramp=5)})], ids=["late", "ramp"]
)
def test_until_the_alarm_every_fault_gets_its_input(onset, course):
    study = zj.Study(*satellite(**course), steps=35, onset=onset, trials=10, methods=["window"])
    results = zj.run(study, progress=False)
    assert_sound(results)
    assert min(results.rate("window", name) for name in study.injected) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_with_profiles_probing_keeps_every_fault_in_view_after_the_alarm(precision):
    """The corner that best parts a wheel's mode from a sensor's hides the sensor's fault."""
    plant = zj.nonlinear_plant(
        next=lambda x, u: 0.8 * x - 0.1 * x**3 + WHEELS @ u,
        outputs=lambda x, u: x,
        disturbance=box([1e-3] * 3),
        noise=box([3e-3] * 3),
        initial_set=box([4e-3] * 3),
        inputs=box([1] * 4),
    )
    modes = satellite(profile=zj.Profile(ramp=20))[1]
    study = zj.Study(plant, modes, steps=30, trials=10, methods=["probing"])
    assert study.scenarios[0].problem.lookahead is None
    results = zj.run(study, precision=precision, progress=False)
    assert_sound(results)
    assert min(results.rate("probing", name) for name in study.injected) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("onset", [0, 25])
def test_a_monitor_steers_for_a_fault_from_the_start_and_for_a_later_one(onset):
    plant, modes = satellite()
    for axis in range(3):
        monitor, state = zj.Monitor(plant, modes, "window"), np.zeros(6)
        for step in range(onset + 40):
            verdict = monitor.update(state[:3] * (1 - 0.1 * (step >= onset) * np.eye(3)[axis]))
            state = plant.A.center @ state + plant.B.center @ verdict.input
        assert verdict.consistent == (f"sensor_gain-{axis}",)


def test_the_remarks_on_a_grid_whose_cells_differ():
    def plant(cell):
        return chain(2, cell["dt"], True)

    study = zj.Study(plant, MODES, steps=30, grid={"dt": [0.045, 0.11, 1]}, max_generators=12)
    with pytest.warns(match="constraint is empty"), pytest.warns(match="joint-input looks one"):
        ready = prepared(study, {"methods": ["kalman", "joint-input"]})
    assert list(map(list, ready.batches["kalman"].cells)) == [[0, 1], [2]]
    assert "looking ahead, as none are given. In other cells, " in ready.inputs["kalman"]
    assert ready.remarks["kalman"][0].endswith("so they are chosen over 2 to 5 steps.")
    # Tuning still takes the grid as one batch.
    assert Sampler.of(study, "float32").scenarios[2].problem.lookahead is None
    recipes = [recipe_of(zj.Method(), one.problem) for one in study.scenarios]
    assert [recipe is None for recipe in recipes] == [True, True, False]


def test_given_inputs_stay_and_only_a_rule_that_ignores_them_is_warned_of():
    study = zj.Study(chain(3), MODES, steps=30, inputs=[-1], methods=["kalman", "aafd"])
    with pytest.warns(UserWarning, match="the input rule of aafd"):
        ready = prepared(study, {})
    assert study.scenarios[0].problem.lookahead is None and not ready.remarks["kalman"]


def test_a_traced_problem_keeps_the_one_step_rule_and_one_that_is_passed_in_looks_ahead():
    def of_noise(noise):
        problem = zj.Problem.of(chain(3, noise=noise), MODES)
        assert problem.lookahead is None
        return noise

    jax.eval_shape(of_noise, 0.01)
    problem = zj.Problem.of(chain(3), MODES, steps=8, max_generators=12)

    def last_state(vertices):
        inputs = jax.tree.unflatten(jax.tree.structure(problem.input_set), [vertices, np.True_])
        own = dataclasses.replace(problem, input_set=inputs)
        return zj.simulate(own, zj.Method(), jax.random.key(0), 1).states[-1, -1]

    slopes = jax.jit(jax.grad(last_state))(problem.input_set.vertices)
    assert slopes.sum() == pytest.approx(8 * 0.1 * 0.8) and slopes[1] > 0


def test_a_monitor_looks_ahead_and_opens_a_file_from_one_that_did_not(monkeypatch):
    def monitor():
        return zj.Monitor(chain(3, disturbance=1e-4), MODES[:2], "kalman")

    with monkeypatch.context() as patch:
        patch.setattr(problems, "steps_needed", lambda _: 1)
        former = monitor()
    assert former.update(0.0).input.tolist() == [0]
    former.save("state")
    present = monitor()
    present.restore("state")
    assert present.update(0.0).input.tolist() == [-1]


@pytest.mark.parametrize(
    ("inputs", "rest"),
    [
        (box([1, 1], [0.5, -1]), [0, 0]),
        (box([1, 1], [2.5, 0.5]), [2.5, 0.5]),
        (zj.Ball([3, 4], 1), [3, 4]),
        (zj.Polytope([[1, 0], [0, 1], [2, 2]]), [1, 1]),
    ],
)
def test_with_one_mode_left_probing_rests_within_the_input_set(inputs, rest):
    problem = zj.Problem.of(zj.Plant(0.9, [[1, 1]], 1, inputs=inputs, **BOUNDS))
    bank = zj.Bank(problem, zj.Method(input_rule=zj.Probing.of(problem)))
    np.testing.assert_allclose(bank.choose(bank.init(0.0)).input, rest)


def test_probing_follows_the_plant_unless_it_is_told_how_far_to_look():
    problem = zj.Problem.of(chain(4), MODES, steps=40)
    assert zj.Probing.of(problem).ahead.steps == problem.lookahead.steps > 3
    assert zj.Probing.of(problem, lookahead=3).ahead is None
    with pytest.raises(zj.InputError, match="lookahead"):
        zj.Probing.of(problem, lookahead=0)


def test_passive_says_that_its_input_is_not_admissible():
    study = zj.Study(chain(1, inputs=box([1], [2])), MODES, methods=["passive"])
    with warnings.catch_warnings(action="error"):
        assert "outside the input set" in prepared(study, {}).remarks["passive"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_the_quadrotor():
    results = zj.run("quadrotor", methods=["window", "probing"], progress=False)
    assert_sound(results)
    assert results.rate("window") >= 0.93 and results.rate("probing") >= 0.93
