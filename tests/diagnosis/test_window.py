"""The window test has one memory, whichever margin is asked of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box, lp_gauge

import zonojax as zj
from zonojax.studies.design.directions import BestDirection

LAG = zj.Plant(0.8, 0.2, 1, disturbance=0.01, noise=0.02, initial_set=0.1, inputs=1)
INPUTS = np.repeat([1.0, -1, 1, -1], 4)[:, None]
VERDICTS = zj.Options(exact_margins=False)


class Empty(zj.WindowTest):
    pass


def pumps(steady=True):
    """Either fault can mimic the other, unless its size is steady."""
    return [
        zj.Mode("healthy"),
        zj.Mode("weak", actuator_gain=zj.Interval([0.5], [0.2]), steady=steady),
        zj.Mode("stuck", actuator_gain=0, fault=zj.Signal(box([1]), E=0.2), steady=steady),
    ]


def method_with(test, inputs=INPUTS):
    return zj.Method(input_rule=zj.InputSequence(inputs), test=test)


def traces(problem, test, count=8, **keywords):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: zj.simulate(problem, method_with(test), key, 1, **keywords))(keys)


def test_an_empty_subclass_knows_of_steady_sizes_as_its_parent_does():
    methods = {"parent": method_with(zj.WindowTest(9)), "child": method_with(Empty(9))}
    results = zj.run(zj.Study(LAG, pumps(), steps=16, methods=methods), trials=50)
    assert_sound(results)
    assert results.rate("parent", "weak") == results.rate("child", "weak") == 1


def test_the_precise_margin_is_the_gauge_with_a_steady_size_at_every_step():
    trace = traces(zj.Problem.of(LAG, pumps(), steps=16), zj.WindowTest(), count=1)
    outputs, margins = np.array(trace.outputs[0, :, 0]), np.array(trace.margins[0, :, 2])
    # For the stuck pump, y(k) = 0.8^k x(0) + Σ 0.8^(k-1-j) (0.2 f + w(j)) + v(k).
    steps = np.arange(17)
    response = np.tril(0.8 ** (steps[:, None] - 1.0 - steps), -1)
    generators = np.c_[0.1 * 0.8**steps, 0.2 * response.sum(axis=1), 0.01 * response]
    generators = np.c_[generators, 0.02 * np.eye(17)]
    gauges = [lp_gauge(generators[: step + 1], outputs[: step + 1]) for step in steps[1:]]
    assert margins[0] < 1 < margins[-4]
    np.testing.assert_allclose(margins, gauges, rtol=1e-6)


@pytest.mark.parametrize(
    ("plant", "length", "steps"),
    [
        (LAG, 9, 16),
        # Written out as it is, its window would span 18 orders of magnitude.
        (dataclasses.replace(LAG, A=4), None, 30),
        # Every set is flat.
        (dataclasses.replace(LAG, disturbance=0, noise=0), None, 16),
    ],
    ids=["sliding", "unstable", "without noise"],
)
def test_precise_margins_and_verdicts_are_on_the_same_side_of_one(plant, length, steps):
    problem = zj.Problem.of(plant, pumps(), steps=steps)
    # A controller keeps the plant's own numbers small.
    random = np.random.default_rng(0)
    states = 0.05 * random.uniform(-1, 1, (8, steps + 1, 1))
    inputs = (states[:, 1:] - plant.A.center * states[:, :-1]) / (0.2 * 0.5)
    states[4:, -3] += 0.2

    def observed(**keywords):
        method = zj.Method(test=zj.WindowTest(length))
        return jax.vmap(lambda u, y: zj.observe(problem, method, u, y, **keywords))(inputs, states)

    precise, verdicts = observed(), observed(options=VERDICTS)
    assert precise.alive[:4, -1, 1].all() and not precise.alive[4:, -1, 1].any()
    np.testing.assert_array_equal(precise.alive, verdicts.alive)


@pytest.mark.parametrize("length", [pytest.param(3, marks=pytest.mark.slow), None])
def test_the_precise_margin_s_gradient_is_the_finite_difference_at_every_step(length):
    problem, random = zj.Problem.of(LAG, pumps(), steps=8), np.random.default_rng(0)
    keys = jax.random.split(jax.random.key(0), 2)

    def margins(inputs):
        method = method_with(zj.WindowTest(length), inputs)
        return jax.vmap(lambda key: zj.simulate(problem, method, key, 1).margins)(keys)

    inputs, change = INPUTS[:8] + 0.1 * random.normal(size=(8, 1)), random.normal(size=(8, 1))
    slopes = jnp.tensordot(jax.jit(jax.jacrev(margins))(inputs), change, 2)
    differences = (margins(inputs + 1e-6 * change) - margins(inputs - 1e-6 * change)) / 2e-6
    assert (margins(inputs)[:, 3, 0] > 1).all()
    np.testing.assert_allclose(slopes, differences, atol=1e-5)


def test_a_direction_proves_what_it_does_of_the_window_written_out():
    # y(k) - 0.8 y(k - 1), less the same a step earlier, is free of a steady size.
    test = zj.WindowTest(2, [[0.8, -1.8, 1]])
    trace = traces(zj.Problem.of(LAG, pumps(), steps=16), test, options=VERDICTS)
    outputs = np.array(trace.outputs[..., 0])
    reach = np.abs(0.8 * outputs[:, :-2] - 1.8 * outputs[:, 1:-1] + outputs[:, 2:])
    support = 2 * 0.01 + (0.8 + 1.8 + 1) * 0.02
    np.testing.assert_allclose(trace.margins[:, 1:, 2], reach / support, atol=1e-9)


@pytest.mark.parametrize("length", [pytest.param(3, marks=pytest.mark.slow), 8])
def test_tuning_descends_on_the_margin_that_the_design_will_have(length):
    problem = zj.Problem.of(LAG, pumps(), steps=8, late_onset=True)
    test = zj.WindowTest(length, np.random.default_rng(0).normal(size=(5, length + 1)))
    checked = traces(problem, test, onset=2)
    unchecked = traces(problem, BestDirection(test, False), onset=2)
    assert not checked.alive[:, -1, 0].any()
    np.testing.assert_allclose(unchecked.margins, checked.margins, atol=1e-9)


@pytest.mark.parametrize("directions", [None, np.ones((1, 3))])
def test_a_sliding_window_traces_under_shard_map(directions):
    problem = zj.Problem.of(LAG, pumps(), steps=6)
    method = method_with(zj.WindowTest(2, directions))
    split = jax.sharding.PartitionSpec("trials")
    margins = jax.shard_map(
        jax.vmap(lambda key: zj.simulate(problem, method, key, 1).margins),
        mesh=jax.sharding.Mesh(jax.devices()[:1], ("trials",)),
        in_specs=split,
        out_specs=split,
    )
    assert jax.eval_shape(margins, jax.random.split(jax.random.key(0), 2)).shape == (2, 6, 3)
