"""Random extreme inputs are extreme, each trial's own, and leave the plant's draws alone."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import assert_sound, box

import zonojax as zj
from zonojax.maths.numerics.precision import float64_enabled

MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.9, 1])]
BOUNDS = {"disturbance": 0.01, "noise": 0.1, "initial_set": 0.1}
BOX = box([2e-3, 400], [1, -100])
PLANT = zj.Plant(0.5, [[1, 1e-3]], 1, inputs=BOX, **BOUNDS)
PROBLEM = zj.Problem.of(PLANT, MODES, steps=24, max_generators=4)
RANDOM = zj.Method(input_rule=zj.RandomInput())


def drawn(inputs, rule=zj.RandomInput(), steps=2000):
    bank = zj.Bank(zj.Problem.of(dataclasses.replace(PLANT, inputs=inputs)), zj.Method())
    situation = bank.situation(bank.init(0.0))
    choose = jax.vmap(lambda step: rule(situation._replace(step=step)).input)
    return np.asarray(jax.jit(choose)(np.arange(steps, dtype=np.int32)))


def test_each_corner_of_a_box_has_the_same_chance():
    corners, counts = np.unique(drawn(BOX), axis=0, return_counts=True)
    np.testing.assert_allclose(corners, [[0.998, -500], [0.998, 300], [1.002, -500], [1.002, 300]])
    assert np.abs(counts - 500).max() < 80


def test_a_polytope_gives_its_vertices_and_no_inner_point():
    points = [[0, 0], [0, 3e3], [2e-3, 0], [5e-4, 500]]
    assert np.unique(drawn(zj.Polytope(points)), axis=0).tolist() == points[:3]


def test_a_ball_gives_its_whole_rim_evenly():
    x, y = (drawn(zj.Ball([1, -2], 3)) - [1, -2]).T
    np.testing.assert_allclose(np.hypot(x, y), 3)
    counts = np.histogram((np.arctan2(y, x) + np.pi / 8) % (np.pi / 2), 2, (0, np.pi / 2))[0]
    assert np.abs(counts - 1000).max() < 80


def test_it_holds_an_input_and_follows_its_seed():
    plain = drawn(BOX, steps=12)
    assert (drawn(BOX, zj.RandomInput(hold=3), 12) == np.repeat(plain[:4], 3, axis=0)).all()
    assert (drawn(BOX, zj.RandomInput(seed=1), 12) != plain).any()


def test_each_trial_has_its_own_inputs_in_either_precision_and_the_same_noise():
    first, second = (zj.simulate(PROBLEM, RANDOM, jax.random.key(seed), 1) for seed in (0, 1))
    assert (first.inputs != second.inputs).any()
    with float64_enabled(False):
        coarse = zj.simulate(PROBLEM, RANDOM, jax.random.key(0), 1)
    np.testing.assert_allclose(coarse.inputs, first.inputs, rtol=1e-6)
    replayed = zj.Method(input_rule=zj.InputSequence(first.inputs))
    again = zj.simulate(PROBLEM, replayed, jax.random.key(0), 1)
    np.testing.assert_allclose(again.outputs, first.outputs, rtol=1e-12)


def test_with_feedthrough_the_first_input_is_the_trial_s_own_too():
    problem = zj.Problem.of(dataclasses.replace(PLANT, D=[[1, 0]]), MODES, steps=2)
    keys = jax.random.split(jax.random.key(0), 40)
    inputs = jax.jit(jax.vmap(lambda key: zj.simulate(problem, RANDOM, key, 1).inputs[0]))(keys)
    assert len(np.unique(inputs, axis=0)) == 4


def test_it_keeps_the_limits_and_a_trial_does_not_depend_on_the_others():
    settings = {"unsafe": {"base": "random", "filter": False, "hold": 4}, "random": {"hold": 4}}
    plant = zj.Plant(
        0.8, [[0.1, 0.1]], 1, inputs=box([1, 1]), disturbance=1e-3, noise=0.01, initial_set=0.01
    )
    study = zj.Study(
        plant, MODES, steps=12, limits=zj.Limits(outputs=(-0.3, 0.3)), settings=settings
    )
    results = zj.run(study, methods=["random", "unsafe"], trials=70, progress=False)
    assert_sound(results)
    violated = results.counts["violations"].reshape(2, -1).sum(axis=1)
    assert violated[0] == 0 < violated[1]
    few = zj.run(study, methods=["random"], trials=5, progress=False)
    energies = [next(iter(own.parts())).outcomes.energy[0, :5] for own in (few, results)]
    assert energies[0].tolist() == energies[1].tolist() and len(np.unique(energies)) > 1


@pytest.mark.parametrize("wrong", [{"hold": 0}, {"hold": 1.5}, {"seed": -1}, {"seed": 2**64}])
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(zj.InputError, match=next(iter(wrong))):
        zj.RandomInput(**wrong)
