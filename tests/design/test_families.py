"""`tune` on a function from parameters to a study, and the gradients that its descents take."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box

import zonojax as zj
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.studies.design.family import Family, checked_bounds, checked_parameters
from zonojax.studies.design.rollout import Sampler
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import Recipe, prepare_descent

FIRST_STATE = np.array([[1.0, 0.0]])


def turned(parameters, **more):
    """One sensor at an angle. The fault moves only the second state, so π/2 sees it best."""
    angle = parameters["angle"]
    C = jnp.cos(angle) * FIRST_STATE + jnp.sin(angle) * FIRST_STATE[:, ::-1]
    plant = zj.Plant(-np.eye(2), [[0], [1]], C, disturbance=0.05, noise=0.05, initial_set=0.05)
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.87)]
    return zj.Study(*zj.discretise(plant, modes, 1.0), inputs=[1.0], steps=4, trials=300, **more)


@pytest.mark.slow
@pytest.mark.parametrize("precision", [None, "float32"])
def test_a_sensor_turns_to_where_the_fault_shows(precision):
    options = {"iterations": 60, "starts": 1, "precision": precision}
    tuned = zj.tune(turned, parameters={"angle": 0.9}, **options)
    assert tuned.parameters["angle"] == pytest.approx(np.pi / 2, abs=0.05)
    assert tuned.results.rate("tuned") > tuned.before.rate("start") + 0.2
    assert tuned.study.plant_at(0).C.center[0, 1] == pytest.approx(1, abs=0.01)
    assert "With the tuned parameters {'angle': 1.5" in str(tuned)
    assert_sound(tuned.results)
    # JAX remembers the function's NumPy arrays in one precision, which must not stay.
    for wide in False, True:
        with float64_enabled(wide):
            assert float((jnp.ones(()) * FIRST_STATE).sum()) == 1


@pytest.mark.slow
def test_a_gain_is_tuned_with_a_sensor_that_stops_at_its_bound():
    method = zj.Method(zj.Predictor(zj.FixedGain(np.full((2, 1), 0.3))))
    first = {"parameters": {"angle": 0.9}, "bounds": (0, {"angle": 1.3})}
    tuned = zj.tune(turned, method, iterations=60, **first)
    assert 1.29 < tuned.parameters["angle"] <= 1.3
    untuned = zj.run(tuned.study, methods={"mine": method}).rate("mine")
    assert tuned.results.rate("tuned") > untuned + 0.05


def assert_gradient_is_the_difference(descent, start, rel=1e-4):
    descent = eqx.filter_jit(lambda own: own)(descent)
    scaled = descent.scaled(start)
    both = jax.jit(jax.value_and_grad(lambda at: descent.value(at, 0)[0]))
    random = np.random.default_rng(0)
    change = jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), scaled)
    ahead = both(jax.tree.map(lambda a, b: a + 1e-6 * b, scaled, change))[0]
    behind = both(jax.tree.map(lambda a, b: a - 1e-6 * b, scaled, change))[0]
    value, gradient = both(scaled)
    slope = sum(np.vdot(a, b) for a, b in zip(*map(jax.tree.leaves, (gradient, change))))
    assert abs(slope) > 1e-3
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=rel)
    return value


@pytest.mark.slow
@pytest.mark.parametrize("onset", [0, (1, 2)])
def test_the_hardest_rival_alone_gives_the_loss_and_its_gradient_in_inputs_and_plant(onset):
    def study_of(pole):
        A = jnp.array([[pole, 0.1], [0.0, 0.6]])
        bounds = {"disturbance": 0.02, "noise": 0.05, "initial_set": 0.1, "inputs": box([1, 1])}
        gains = [0.8, 1], [1, 0.8], [0.8, 0.8], [0.6, 1]
        faults = [zj.Mode(str(gain), actuator_gain=gain) for gain in gains]
        plant = zj.Plant(A, np.eye(2), np.eye(2), **bounds)
        study = zj.Study(plant, [zj.Mode("healthy"), *faults], steps=4, onset=onset)
        return study.replace(grid={"noise": [1, 2]}, max_generators=16)

    inputs = zj.InputSequence(np.random.default_rng(1).uniform(0.3, 0.6, (4, 2)))
    start = Tunable(zj.Method(input_rule=inputs, test=zj.WindowTest()), np.array(0.7))
    family = Family.of(study_of, start.parameters, None, {})
    study, recipe = family.study(start.parameters), Recipe(precision="float64", batch_size=8)
    descent = prepare_descent(study, start, recipe, family)
    assert descent.savings.hardest_only
    value = assert_gradient_is_the_difference(descent, start)
    # Every margin of every mode, exactly, on the study that the host builds.
    sampler = jax.device_put(Sampler.of(study, "float64"))
    plain = jax.jit(lambda: recipe.aim.loss(sampler(start.method, 0, *descent.shape, 0.0)))()
    assert value == pytest.approx(float(plain), rel=1e-3)


@pytest.mark.slow
def test_a_trial_that_diverges_leaves_the_gradient_of_the_others():
    class Rooted(zj.AbstractGainRule):
        weight: float = 0.5

        def __call__(self, forecast):
            return jnp.sqrt(self.weight * jnp.sign(forecast.innovation))[None]

    functions = {"next": lambda x, u: 0.5 * jnp.sin(x) + u, "outputs": lambda x, u: x}
    plant = zj.nonlinear_plant(
        **functions, disturbance=0.1, noise=0.1, initial_set=box([0.1]), inputs=box([1])
    )
    study = zj.Study(plant, inputs=[1.0], steps=1, max_generators=4)

    def loss(rollout):
        return jnp.nan_to_num(rollout.trace.gains).mean()

    start = Tunable(zj.Method(zj.Predictor(Rooted()), test=zj.HullTest()))
    descent = prepare_descent(study, start, Recipe(precision="float64", loss=loss))
    assert_gradient_is_the_difference(descent, start)


def shared_pump(share, hidden=0.0, **more):
    noise = 0.2 + hidden * (share - 0.5) ** 2
    bounds = {"disturbance": 0.01, "noise": noise, "initial_set": 0.1, "inputs": 1}
    plant = zj.Plant([[0.9, 0], [0, 0.5]], [[share], [1 - share]], [[1, 1]], **bounds)
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.9)]
    return zj.Study(plant, modes, steps=5, trials=200, **more)


@pytest.mark.slow
def test_inputs_are_tuned_with_the_plant_and_the_checkpoint_knows_the_function():
    options = {"parameters": 0.5, "bounds": (0, 1), "iterations": 40, "checkpoint": "pump.npz"}
    tuned = zj.tune(shared_pump, out="pump.json", **options)
    # The slow tank adds the loss up, under a constant input at its bound.
    assert tuned.parameters > 0.95 and abs(tuned.method.input_rule.inputs.mean()) > 0.95
    again = zj.run(tuned.study, methods=["tuned:pump.json"]).rate("tuned:pump.json")
    assert again == tuned.results.rate("tuned") > tuned.before.rate("start") + 0.1
    with pytest.raises(zj.InputError, match="another study"):
        zj.tune(lambda share: shared_pump(share, hidden=2.0), **options)


def test_limits_are_refused_and_an_untrue_gradient_is_warned_of():
    def limited(share):
        return shared_pump(share, controller=zj.Controller(kp=0.1), limits={"outputs": (-9, 9)})

    method = zj.Method(zj.Predictor(zj.ExclusionRadiusGain()))
    with (
        pytest.warns(UserWarning, match="not the true one"),
        pytest.raises(zj.InputError, match="with limits cannot depend"),
    ):
        zj.tune(limited, method, parameters=0.5)


def test_bounds_are_laid_out_like_the_parameters():
    parameters = checked_parameters({"at": np.array([0.2, 0.4]), "k": [1.0, 2.0]})
    lower, upper = checked_bounds(parameters, (0, {"at": [0.3, 1], "k": [None, 5]}))
    assert jax.tree.map(np.ndarray.tolist, lower) == {"at": [0, 0], "k": [0, 0]}
    assert jax.tree.map(np.ndarray.tolist, upper) == {"at": [0.3, 1], "k": [np.inf, 5]}
    family = Family(turned, lower, upper)
    drawn = family.drawn(parameters, np.random.default_rng(0))
    assert drawn["k"][0] == 1 and drawn["k"][1] != 2 and 0 < drawn["at"][0] < 0.3


def moving_inputs(radius):
    plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, inputs=radius)
    return zj.Study(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)], steps=2)


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (turned, {}, "give its first argument as parameters"),
        (turned, {"parameters": {"angle": 1}}, r"parameters\['angle'\] is 1. Give floats"),
        (turned, {"parameters": {"angle": np.nan}}, "not finite"),
        (turned, {"parameters": {"angle": 1.0}, "bounds": (2, 3)}, "outside its bounds"),
        (turned, {"parameters": {"angle": 1.0}, "bounds": 3}, "a pair"),
        (turned, {"parameters": {"angle": 1.0}, "bounds": (0, {"other": 3})}, "a pair"),
        (lambda angle: None, {"parameters": 1.0}, "Return a Study"),
        (lambda angle: turned({"angle": float(angle)}), {"parameters": 1.0}, "jax.numpy"),
        (moving_inputs, {"parameters": 1.0}, "input set depends on the parameters"),
    ],
)
def test_a_bad_function_or_argument_is_named(function, options, words):
    with pytest.raises(zj.InputError, match=words):
        zj.tune(function, **options)
