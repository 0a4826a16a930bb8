"""Plants, modes and problems under JAX's transformations, against the same ones on the host."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from slopes import differences

import zonojax as zj
from zonojax.studies.methods.catalogue import named_method

pytestmark = pytest.mark.filterwarnings("ignore:mode .* has its own A")
BOUNDS = {"disturbance": 0.1, "noise": 0.1, "initial_set": 1}
PLAIN = zj.Plant(0.9, 1, 1, inputs=1, **BOUNDS)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.5], 0.1))]
LEAK = zj.Mode("leak", A=-2.0)
SAMPLED, SAMPLED_MODES = zj.discretise(zj.Plant(-1, 1, 1, **BOUNDS), [*MODES, LEAK], 0.5)
SCHEDULED = zj.Plant(0.5, 1, 1, scheduling=zj.Scheduling([0], [1], A=[[[0.3]]]), **BOUNDS)


def tank(noise=0.005, **more):
    bounds = {"initial_set": box([0.1], [1]), "operating_input": [0.2], "disturbance": 0.001}
    return zj.nonlinear_plant(
        next=lambda x, u, p: x + u - p["k"] * jnp.sqrt(x),
        outputs=lambda x, u, p: x,
        parameters={"k": 0.2},
        noise=noise,
        **bounds | more,
    )


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-15, strict=False)
        assert np.shape(one) == np.shape(other)


DESCRIPTIONS = {
    "plain": PLAIN,
    "sampled": SAMPLED,
    "scheduled": SCHEDULED,
    "nonlinear": tank(),
    "means": dataclasses.replace(PLAIN, means=zj.Means([1, 4], [[0.3], [0.1]], [[0.5]])),
    "sampled modes": SAMPLED_MODES,
    "mode": zj.Mode("all", fault=zj.Signal(box([1]), F=1.0), profile={"ramp": 3}, combines=["a"]),
    "controller": zj.Controller(kp=2.0, continuous=True, sample_time=0.5),
    "limits": zj.Limits(outputs={"lower": -1.0, "upper": 1.0}),
}


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_a_description_passes_through_jit_and_vmap(name):
    given = DESCRIPTIONS[name]
    assert_same(jax.jit(lambda own: own)(given), given)
    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), given)
    assert_same(jax.vmap(lambda own: own)(both), both)


def test_a_plant_is_a_function_s_argument():
    plant = zj.Plant(0.9, 1, 1, **BOUNDS)
    assert jax.jit(lambda p: p.A.center[0, 0])(plant) == 0.9
    assert jax.grad(lambda p: p.A.center[0, 0] ** 2)(plant).A.center.item() == 1.8


def test_descriptions_are_still_plain_dataclasses():
    class Own(zj.Mode):
        pass

    mode = Own("weak", actuator_gain=[0.5])
    copies = jax.tree.map(lambda leaf: leaf, mode), dataclasses.replace(mode)
    assert [(type(copy), repr(copy), copy == mode) for copy in copies] == [(Own, repr(mode), 0)] * 2
    assert repr(pickle.loads(pickle.dumps(SAMPLED))) == repr(SAMPLED)
    with pytest.raises(zj.InputError, match="B has size"):
        dataclasses.replace(jax.tree.map(jnp.asarray, PLAIN), B=np.ones((2, 2)))


def everything(t):
    """A plant, modes and arguments in which each kind of number depends on t."""

    def near(values):
        return zj.Interval(t * np.array(values), 0.01 * t)

    plant = zj.Plant(
        near([[0.7, 0.1], [0, 0.6]]),
        near([[1, 0.2], [0.3, 1]]),
        [[t, 0], [0.1, 1]],
        near([[0.1, 0], [0, 0.1]]),
        E=[[t], [1]],
        disturbance=0.01 * t,
        noise=box([0.02, 0.02 * t]),
        initial_set=box([0.1 * t, 0.1], [0, 0.01 * t]),
        initial_state=[0, 0.01 * t],
        inputs=box([t, 2], [0.1 * t, 0]),
        operating_input=[0.1 * t, 0],
        operating_output=[t, 1],
        shared_noise=zj.Signal(box([0.01 * t]), [[t], [0]], [[0], [t]]),
        scheduling=zj.Scheduling([0], [0.1 * t], [0.01 * t], A=[[[t, 0], [0, 0]]]),
    )
    modes = [
        zj.Mode("healthy"),
        zj.Mode("weak", actuator_gain=near([0.5, 1]), sensor_gain=[1, 0.9 * t], steady=True),
        zj.Mode("other B", B=near([[0.5, 0], [0, 1]]), fault=zj.Signal(box([t]), F=[[t], [0]])),
        zj.Mode("drift", A=near([[0.5, 0], [0, 0.6]]), profile={"ramp": 3}),
        zj.Mode("all", actuator_gain=near([0.9, 1]), A=t * np.eye(2), combines=["weak", "drift"]),
    ]
    return plant, modes, {"given_inputs": [[t, 1], [0, -t]]}


def in_a_loop(t):
    plant = zj.Plant(0.9 * t, 1, 1, inputs=t, operating_output=t, **BOUNDS)
    controller = zj.Controller(A=0.9, B=1.0, C=1.0, D=0.3 * t)
    return plant, MODES, {"controller": controller}


def in_a_ball(t):
    plant = zj.Plant(0.9, [[1, t]], 1, inputs=zj.Ball([0, 0.1 * t], t), **BOUNDS)
    return plant, [zj.Mode("healthy")], {"controller": zj.Controller(D=[[0.2], [0.1 * t]])}


def nonlinear(t):
    return tank(0.005 * t), [MODES[0], zj.Mode("weak", actuator_gain=[0.5 * t])], {}


def problem_of(plant, modes, more):
    return zj.Problem.of(plant, modes, steps=4, max_generators=12, late_onset=True, **more)


@pytest.mark.parametrize("build", [everything, in_a_loop, in_a_ball])
def test_a_traced_problem_is_the_untraced_one(build):
    expected = problem_of(*build(1.0))
    assert_same(jax.jit(lambda t: problem_of(*build(t)))(1.0), expected)
    assert_same(jax.jit(problem_of)(*build(1.0)), expected)


def test_a_nonlinear_plant_takes_traced_bounds_and_gains():
    given = nonlinear(1.0)
    assert_same(jax.jit(problem_of)(*given), problem_of(*given))
    built = jax.jit(lambda t: jax.tree.leaves(problem_of(*nonlinear(t))))(1.0)
    assert_same(built, jax.tree.leaves(problem_of(*given)))


def test_a_sampled_plant_takes_traced_gains_and_noise():
    def problem(t):
        modes = [MODES[0], zj.Mode("weak", actuator_gain=zj.Interval([0.5 * t], 0.1 * t))]
        return problem_of(dataclasses.replace(SAMPLED, noise=0.1 * t), modes, {})

    assert_same(jax.jit(problem)(1.0), problem(1.0))


@pytest.mark.parametrize("build", [everything, in_a_loop, in_a_ball])
def test_each_number_of_a_problem_has_the_slope_of_its_differences(build):
    def numbers(t):
        return eqx.filter(problem_of(*build(t)), eqx.is_inexact_array)

    slopes = jax.jit(lambda t: jax.jvp(numbers, (t,), (1.0,))[1])(1.1)
    differences = jax.tree.map(
        lambda a, b: (a - b) / 2e-6, numbers(1.1 + 1e-6), numbers(1.1 - 1e-6)
    )
    for found, expected in zip(jax.tree.leaves(slopes), jax.tree.leaves(differences), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_traced_radius_of_zero_is_still_a_radius():
    def width(radius):
        problem = zj.Problem.of(zj.Plant(zj.Interval(0.9, radius), 1, 1, **BOUNDS), steps=30)
        now = zj.Instant(problem.model(0), np.zeros(1), np.zeros(1))
        return now.transition(problem.initial_set).image(problem.initial_set).radius[0]

    assert jax.vmap(width)(jnp.array([0, 0.05])) == pytest.approx([1, 1.05])
    assert jax.grad(width)(0.05) == pytest.approx(1)


def test_a_traced_operating_input_may_be_shifted_by_a_mode_s_b():
    def shifts(u0):
        plant = zj.Plant(0.9, 1, 1, operating_input=u0, **BOUNDS)
        return zj.Model.of(plant, zj.Mode("weak", B=0.5)).shared

    assert_same(jax.jit(shifts)(2.0), shifts(2.0))


def last_margin(problem):
    outputs = np.array([0.0, 0.9, 1.6, 2.5])
    return zj.observe(problem, zj.Method(), np.ones(3), outputs).margins[-1, 1]


def test_a_margin_has_a_gradient_in_the_plant_and_in_the_problem():
    def margin(plant):
        return last_margin(zj.Problem.of(plant, MODES, steps=3))

    def at(a):
        return dataclasses.replace(PLAIN, A=a)

    compiled = jax.jit(margin)
    slope = float(compiled(at(0.9 + 1e-6)) - compiled(at(0.9 - 1e-6))) / 2e-6
    assert abs(slope) > 0.1
    assert jax.jit(jax.grad(margin))(PLAIN).A.center.item() == pytest.approx(slope, rel=1e-4)
    by_problem = jax.jit(jax.grad(last_margin, allow_int=True))(zj.Problem.of(PLAIN, MODES))
    assert by_problem.models.A.center.sum() == pytest.approx(slope, rel=1e-4)


def test_problems_are_stacked_for_vmap_and_scan():
    plants = [dataclasses.replace(PLAIN, A=a) for a in (0.8, 0.9)]
    problems = [zj.Problem.of(plant, MODES, max_generators=20) for plant in plants]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    expected = [float(jax.jit(last_margin)(problem)) for problem in problems]
    assert jax.vmap(last_margin)(stacked) == pytest.approx(expected)
    scanned = jax.lax.scan(lambda _, problem: (None, last_margin(problem)), None, stacked)[1]
    assert scanned == pytest.approx(expected)


def with_a(a, **more):
    return zj.Plant(a, 1, 1, **BOUNDS | more)


REFUSED = {
    "their proof": lambda t: zj.Problem.of(with_a(0.5 * t), limits={"outputs": (-9, 9)}),
    "limits": lambda t: zj.Problem.of(PLAIN, limits={"outputs": (-9, 9 * t)}),
    "unevenness": lambda t: zj.Problem.of(zj.discretise(with_a(-t), [], 0.5)[0], unevenness=0.1),
    "sample_time": lambda t: zj.discretise(PLAIN, [], t),
    "'healthy': sampling": lambda t: zj.Problem.of(jax.tree.map(lambda x: t * x, SAMPLED)),
    "controller: sampling": lambda t: zj.Problem.of(
        SAMPLED, controller=zj.Controller(kp=t, ki=1, continuous=True)
    ),
    "saturating": lambda t: zj.Problem.of(
        zj.Plant(0.5, [[1, 1]], 1, inputs=t, **BOUNDS), controller=zj.Controller(kp=[[1], [1]])
    ),
    "a design": lambda t: zj.Nominal.of(zj.Model.of(with_a(t))),
    "bounded-risk": lambda t: zj.BoundedRiskTest.of(zj.Problem.of(with_a(t), given_inputs=[1])),
    "noise_scale": lambda t: (
        zj.Study(PLAIN, MODES, simulation=zj.Simulation(noise_scale=t)).scenarios
    ),
    "a size": lambda t: zj.Problem.of(PLAIN, steps=t),
}


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize("words", REFUSED)
def test_what_only_the_host_can_work_out_is_refused(words, transform):
    with pytest.raises(zj.InputError, match=f"{words}.* traced numbers. Keep"):
        transform(REFUSED[words])(1.0)


def test_a_traced_a_must_say_whether_it_is_in_continuous_time():
    def pole(t, **more):
        return zj.Model.of(SAMPLED, zj.Mode("leak", A=-t, **more)).A.center[0, 0]

    with pytest.raises(zj.InputError, match="'leak': with traced numbers.*`continuous`"):
        jax.grad(pole)(2.0)
    assert jax.grad(pole)(2.0, continuous=True) == pytest.approx(-0.5 * np.exp(-1))


def test_a_sampled_plant_keeps_its_continuous_time_or_says_that_it_has_lost_it():
    copies = jax.jit(lambda *given: given)(SAMPLED, SAMPLED_MODES)
    assert_same(problem_of(*copies, {}), problem_of(SAMPLED, SAMPLED_MODES, {}))
    with pytest.raises(zj.InputError, match="changed after it was sampled"):
        zj.Problem.of(eqx.tree_at(lambda own: own.A.center, SAMPLED, np.eye(1)))
    with pytest.raises(zj.InputError, match="call discretise inside"):
        jax.jit(lambda plant: dataclasses.replace(plant, noise=1))(SAMPLED)


def test_a_problem_of_numpy_arrays_is_a_constant_of_a_batched_gradient():
    problem = zj.Problem.of(PLAIN, MODES)

    def margin(inputs):
        outputs = np.array([0.0, 0.9, 1.6, 2.5])
        return zj.observe(problem, zj.Method(), inputs, outputs).margins[-1, 1]

    inputs = 1 + np.outer([0, 1e-6, -1e-6], [0, 0, 1])
    margins, slopes = jax.jit(jax.vmap(jax.value_and_grad(margin)))(inputs)
    assert float(slopes[0, 2]) == pytest.approx(float(margins[1] - margins[2]) / 2e-6, rel=1e-4)


def test_a_controller_s_own_function_takes_a_traced_first_state():
    controller = zj.Controller(function=lambda c, e, u: (c + e, e), initial_state=[0.5])
    given = PLAIN, MODES, {"controller": controller}
    assert_same(jax.jit(problem_of)(*given), problem_of(*given))


@pytest.mark.slow
def test_a_kalman_test_of_tolerances_has_the_slope_of_its_differences():
    @jax.jit
    def observed(problem):
        method = named_method("chi-square")(problem)
        return zj.observe(problem, method, np.ones(3), np.array([0.5, 1.5, 2.1, 2.9])).margins.sum()

    def margins(p):
        plant = with_a(zj.Interval(p[0], p[1]), disturbance=p[2], steady=True)
        return observed(zj.Problem.of(plant, steps=3, max_generators=12))

    point = np.array([0.8, 0.1, 0.05])
    assert jax.jit(jax.grad(margins))(point) == pytest.approx(differences(margins, point), rel=1e-6)
