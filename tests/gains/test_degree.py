"""The excluding degree's gains, against values worked out apart from this library."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bisection import by_bisection
from helpers import box, forecast, needs_exact, optimised, origin_gauge, unit_plant

import zonojax as zj
from zonojax.core.diagnosis.inputs import Situation
from zonojax.core.diagnosis.joint import JointMemory
from zonojax.core.gains.degree import degree_ratio
from zonojax.core.gains.ratio import StableBall
from zonojax.maths.numerics.pytrees import stack
from zonojax.studies.design.gradient_paths import greatest_ratio
from zonojax.studies.exact.degree import residual_fraction, total_fraction
from zonojax.studies.exact.fractional import by_branch_and_bound, by_pencil, semidefinite_bound
from zonojax.studies.exact.observer import Equations, Set, Step

EXAMPLE = zj.load_study("joint-example")
PLANT, MODES, HEALTHY = EXAMPLE.plant_at(0), EXAMPLE.modes_at(0), zj.Mode("healthy")
FREE, STABLE = zj.DegreeGain(None), zj.DegreeGain()
Y0 = np.array([0.605, 0.595])
SECOND = (
    zj.load_study("input-grid").plant_at(0),
    HEALTHY,
    box([0.05, 0.05]),
    [0.1, 0.1],
    [0.03, -0.02],
    [0.12, 0.06],
)
apply = jax.jit(lambda rule, forecast: rule(forecast))


def degree(step, gain):
    return float(zj.excluding_degree(step.residual(gain)))


def exact_fraction(plant, mode, estimate, u, y, next_y, margin):
    equations = Equations(zj.Model.of(plant, mode))
    step = Step(
        equations, Set(estimate.center, estimate.generators), np.array(u), np.array(y), True
    )
    return residual_fraction(
        step, equations.measurement(Set(step.center, step.X), np.array(u)), np.array(next_y), margin
    )


def test_the_first_step_of_example_1():
    steps = [forecast(PLANT, mode, PLANT.initial_set, [-0.7, 3], Y0, [0.71, 0.6]) for mode in MODES]
    assert [degree(s, s.kalman_gain()) for s in steps] == pytest.approx(
        [0.4739132, 0.0290948, 2.7099206], abs=1e-7
    )
    for rule in (FREE, STABLE):
        assert [degree(s, apply(rule, s)) for s in steps] == pytest.approx(
            [0.4941052, 0.0492868, 2.7301125], abs=1e-7
        )
        np.testing.assert_allclose(
            apply(rule, steps[0]), [[0.4886556, 0.2907619], [0.1901683, 0.5917814]], atol=1e-7
        )
    gauges = [
        origin_gauge(steps[2].residual(gain))
        for gain in (steps[2].kalman_gain(), apply(FREE, steps[2]))
    ]
    assert gauges == pytest.approx([1.089906, 1.017825], abs=1e-6)


def test_a_step_of_example_2_where_the_constraint_is_active():
    step = forecast(*SECOND)
    assert degree(step, step.kalman_gain()) == pytest.approx(0.2098759, abs=1e-7)
    assert [degree(step, apply(rule, step)) for rule in (FREE, STABLE)] == pytest.approx(
        [2.458913, 1.693273], abs=1e-6
    )
    np.testing.assert_allclose(
        apply(FREE, step), [[-9.400485, 6.542051], [7.181102, -3.817292]], atol=1e-6
    )
    np.testing.assert_allclose(
        apply(STABLE, step), [[1.482917, -0.257965], [1.930298, -0.521071]], atol=1e-6
    )


def test_the_hard_case():
    step = forecast(
        dataclasses.replace(PLANT, A=np.zeros((2, 2))),
        HEALTHY,
        box([0.02, 0.02]),
        [0, 0],
        [0.03, 0],
        [0, 0],
    )
    gain = apply(STABLE, step)
    assert degree(step, gain) == pytest.approx(0.3492329, abs=1e-7)
    np.testing.assert_allclose(np.linalg.norm(gain, axis=0), [0.999**0.5, 0], atol=1e-7)


@needs_exact
@pytest.mark.slow
def test_the_exact_solvers_agree_on_example_2():
    free, stable = exact_fraction(*SECOND, None), exact_fraction(*SECOND, 1e-3)
    assert [by_pencil(free), by_bisection(free).value] == pytest.approx([2.458913] * 2, abs=1e-6)
    assert semidefinite_bound(stable) == pytest.approx(1.693273, abs=1e-6)
    assert by_branch_and_bound(stable, 5).value == pytest.approx(1.693273, rel=1e-3)
    assert by_bisection(stable, precision=1e-3).value == pytest.approx(1.693273, rel=1e-3)


def joint_problem(estimates, sweeps):
    problem = zj.Problem.of(PLANT, MODES, max_generators=2)
    open_loop = box([0.1, 0.1], [0.6, 0.6])
    weights = np.array([0.5, 0.3, 0.2])
    rule = zj.JointInput(sweeps=sweeps)
    instants = jax.vmap(lambda model: zj.Instant(model, jnp.zeros(2), Y0))(problem.models)
    situation = Situation(
        problem,
        0,
        np.ones(3, bool),
        stack(estimates),
        instants,
        JointMemory(stack([open_loop] * 3), weights),
    )
    sets = [
        [Set(z.center, z.generators) for z in zonotopes]
        for zonotopes in (estimates, [open_loop] * 3)
    ]
    data = ([Equations(zj.Model.of(PLANT, mode)) for mode in MODES], *sets, Y0, weights, 0.01)
    return (
        jax.jit(lambda situation: rule(situation))(situation),
        total_fraction(*data, None, None),
        total_fraction(*data, 1e-3, PLANT.inputs),
    )


@pytest.mark.parametrize(
    ("estimates", "free", "constrained", "u"),
    [
        ([PLANT.initial_set] * 3, 1.020239, 0.02105967, [3.964713, 0.530142]),
        (
            [box([0.02, 0.02], c) for c in ([0.62, 0.58], [0.57, 0.61], [0.6, 0.56])],
            3.900201,
            0.1345194,
            [3.838244, 1.126003],
        ),
    ],
)
def test_the_joint_design(estimates, free, constrained, u):
    choice, unconstrained, fraction = joint_problem(estimates, sweeps=40)
    assert by_pencil(unconstrained) == pytest.approx(free, rel=1e-6)
    assert fraction(np.append(choice.advice, choice.input)) == pytest.approx(constrained, rel=1e-6)
    np.testing.assert_allclose(choice.input, u, atol=1e-5)


@needs_exact
@pytest.mark.parametrize("margin", [None, 1e-3])
@pytest.mark.slow
def test_the_fast_and_the_gradient_path_on_200_random_problems(margin):
    def ascended(step):
        return greatest_ratio(degree_ratio(step), margin and StableBall.of(step.A, step.C, margin))

    random, problems = np.random.default_rng(0), []
    for _ in range(200):
        A, B, C, H = (random.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (3, 5)])
        plant = unit_plant(0.95 * A / np.linalg.norm(A), B, C, 0.1 * np.eye(3), 0.1 * np.eye(2))
        problems.append(
            (plant, HEALTHY, zj.Zonotope(np.zeros(3), 0.2 * H), *0.5 * random.normal(size=(3, 2)))
        )
    steps = stack([forecast(*problem) for problem in problems])
    fast, slow = optimised(jax.vmap(lambda step: (zj.DegreeGain(margin)(step), ascended(step))))(
        steps
    )
    for problem, fast_gain, slow_gain in zip(problems, fast, slow):
        fraction = exact_fraction(*problem, margin)
        best = semidefinite_bound(fraction) if margin else by_pencil(fraction)
        assert fraction(fast_gain.ravel()) == pytest.approx(best, rel=1e-6)
        assert fraction(slow_gain.ravel()) == pytest.approx(best, rel=1e-3)


@needs_exact
@pytest.mark.parametrize(("states", "sensors"), [(2, [0, 1, 2, 3]), (3, [0, 0])])
@pytest.mark.slow
def test_redundant_sensors_leave_the_gain_unbounded_and_it_is_still_optimal(states, sensors):
    @optimised
    def both_paths(step):
        ball = StableBall.of(step.A, step.C, 1e-3)
        return zj.DegreeGain()(step), greatest_ratio(degree_ratio(step), ball)

    random = np.random.default_rng(0)
    # About one problem in thirty has a narrow peak, far from the ball's centre.
    for _ in range(100):
        A, C = random.normal(size=(states, states)), random.normal(size=(4, states))[sensors]
        spreads = 0.1 * np.eye(states), 0.1 * np.eye(len(C))
        plant = unit_plant(0.9 * A / np.linalg.norm(A), np.ones((states, 1)), C, *spreads)
        estimate = zj.Zonotope(np.zeros(states), 0.3 * random.normal(size=(states, 5)))
        step = (plant, zj.Mode("m"), estimate, np.zeros(1), *0.3 * random.normal(size=(2, len(C))))
        fraction, (fast, slow) = exact_fraction(*step, 1e-3), np.array(both_paths(forecast(*step)))
        best = semidefinite_bound(fraction)
        assert fraction(fast.ravel()) == pytest.approx(best, rel=1e-6)
        assert fraction(slow.ravel()) == pytest.approx(best, rel=1e-3)


def test_an_empty_constraint_is_named():
    plant = unit_plant(
        [[0.9, 1], [0, 0.9]], [[0], [1]], [[1, 0]], 0.1 * np.eye(2), [[0.1]], inputs=box([1])
    )
    study = zj.Study(
        plant,
        [HEALTHY, zj.Mode("weak", actuator_gain=[0.5])],
        methods=["degree"],
        trials=20,
        sampling="vertex",
    )
    with pytest.raises(zj.InfeasibleError, match=r"constraint is empty.* 1\.81"):
        zj.run(study, settings={"degree": {"stable": True}})
    with pytest.warns(UserWarning, match="constraint is empty"):
        counts = zj.run(study).counts
    assert counts["wrong"].sum() == counts["failed"].sum() == 0
