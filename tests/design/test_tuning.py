import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SAMPLES, assert_sound, box, command, unit_plant

import zonojax as zj
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.studies.design.aims import AIMS
from zonojax.studies.design.choosing import best_by_losses
from zonojax.studies.design.rollout import Sampler
from zonojax.studies.design.starts import Design
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import Recipe, prepare_descent

THREE_PUMPS = SAMPLES / "three-pumps.toml"
STUDY = zj.load_study(THREE_PUMPS)


@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_default_tuning_beats_the_published_gain_on_another_plant(capsys):
    code, out, _ = command(
        capsys, "tune", THREE_PUMPS, "--out", "design.json", "--iterations", 20, "--starts", 1
    )
    assert code == 0
    assert all(word in out for word in ("new trials", "kalman", "start", "tuned", "mean step"))
    assert Path("design-loss.png").exists()
    results = zj.run(STUDY, methods=["tuned:design.json", "exclusion-radius"], seed=77, trials=500)
    assert results.rate("tuned:design.json") > results.rate("exclusion-radius") + 0.02
    assert_sound(zj.run(STUDY, methods=["tuned:design.json"], sampling="vertex"))
    assert command(capsys, "tune", THREE_PUMPS, "--out", "design.json")[0] == 2


@pytest.mark.slow
def test_a_mode_that_is_always_far_out_gets_directions_too():
    plant = unit_plant(0.5, 1, 1, [[0.01]], [[0.01]], initial_set=box([0.01]))
    modes = [zj.Mode("healthy"), zj.Mode("dead", actuator_gain=zj.Interval([0]))]
    study = zj.Study(plant, modes, steps=2, inputs=[1], inject=["healthy", "dead"])
    assert zj.tune(study, directions=2, starts=1, iterations=1).results.rate("tuned") == 1


@pytest.mark.slow
def test_all_parts_together_with_an_own_loss_and_optimiser():
    def early(rollout):
        return -zj.smooth_isolation_rate(rollout.trace.margins[..., :4, :], rollout.rivals, 0.2)

    tuned = zj.tune(
        STUDY,
        parts=["inputs", "gains", "directions"],
        directions=6,
        iterations=60,
        starts=1,
        loss=early,
        optimizer=optax.adam(0.05),
    )
    plant = STUDY.plant_at(0)
    assert tuned.losses[-15:].mean() < tuned.losses[:15].mean()
    assert all(map(plant.inputs.holds, tuned.method.input_rule.inputs))
    assert (
        max(
            spectral_radius(plant.A.center - gain @ plant.C.center)
            for gain in tuned.method.observer.gain.gains.reshape(-1, 3, 2)
        )
        < 1
    )
    assert_sound(tuned.results)


def test_descent_on_gains_beats_its_start_and_the_published_gain():
    tuned = zj.tune(STUDY, parts=["inputs", "gains"], starts=1, iterations=300)
    methods = {"start": tuned.start, "tuned": tuned.method, "paper": "exclusion-radius"}
    results = zj.run(STUDY, methods=methods, seed=77, trials=500)
    assert results.rate("tuned") > max(results.rate("start"), results.rate("paper")) + 0.02
    assert tuned.skipped == 0


def late_fault_study():
    plant = unit_plant(0.9, 1, 1, [[0.1]], [[0.02]], initial_set=box([0.1]))
    modes = [
        zj.Mode("healthy"),
        zj.Mode("leak", fault=zj.Signal(box([0], [0.06]), E=[[1]]), watched=False),
    ]
    return zj.Study(plant, modes, steps=40, onset=20, inputs=[0], trials=200)


def test_a_result_is_chosen_only_if_it_clearly_beats_the_best_start():
    noise = np.random.default_rng(0).normal(0, 0.01, (4, 40))
    noise -= noise.mean(axis=1, keepdims=True)
    for results, chosen in ([-0.7, np.nan], 1), ([-0.8001, -0.5], 1), ([-0.7, -0.9], 3):
        assert best_by_losses(np.c_[[-0.6, -0.8, *results]] + noise, 2) == chosen


@pytest.mark.slow
def test_a_gain_for_detection_loses_no_trial_to_kalman_and_watches_a_log():
    study = late_fault_study()
    tuned = zj.tune(study, aim="detection", iterations=40, out="watch.json")
    assert tuned.comparison.wins[0, 2].sum() == 0
    outputs = np.r_[np.zeros(30), np.ones(5)]
    stored = zj.diagnose(study, inputs=0 * outputs, outputs=outputs, method="tuned:watch.json")
    monitor = zj.Monitor(study.plant_at(0), study.modes_at(0), tuned.method)
    live = [monitor.update(y, 0) for y in outputs][-1]
    assert stored.alarm_row == live.alarm_row == 30


def test_a_method_is_tuned_with_its_filter_off():
    study, seen = zj.load_study("tanks-under-pi"), []
    method = zj.Method(test=zj.DirectionTest(np.eye(study.plant_at(0).sizes[2])), filter=False)
    descent = prepare_descent(study, Tunable(method), Recipe(1, "float64"))
    descent = dataclasses.replace(descent, sampler=lambda method, *_: seen.append(method.filter))
    descent.rollout(descent.scaled(Tunable(method)), 0)
    assert seen == [False]


def test_an_unknown_aim_is_named():
    with pytest.raises(zj.InputError, match="early"):
        zj.tune(STUDY, aim="erly")


def test_the_compiled_gradient_at_full_size_is_the_finite_difference():
    random, study = np.random.default_rng(0), zj.load_study("four-tank")
    sampler = jax.device_put(Sampler.of(study, "float64"))
    shapes = [(10, 2), (3, 10, 4, 4), (3, 16, 4)]
    point = [0.6 + np.zeros(shapes[0]), 0.3 * np.eye(4) + np.zeros(shapes[1]), 0]
    point = [p + 0.05 * random.normal(size=shape) for p, shape in zip(point, shapes)]
    both = jax.jit(
        jax.value_and_grad(
            lambda arrays: AIMS["rate"].loss(sampler(Design(*arrays, 0).method(), 0, 32, 8, 0.0))
        )
    )
    for part, gradient in enumerate(both(point)[1]):
        change = random.normal(size=shapes[part])
        ahead, behind = (
            both([p + step * change if i == part else p for i, p in enumerate(point)])[0]
            for step in (1e-8, -1e-8)
        )
        assert np.sum(gradient * change) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-4)
    assert all(np.isfinite(g).all() for g in both([0 * p for p in point])[1])


def test_objectives_at_their_corners():
    margins = jnp.array([[0.2, 2.0, 0.5], [0.3, 0.1, jnp.inf]])
    rivals = jnp.array([False, True, True])
    assert zj.smooth_isolation_rate(margins, rivals, 0.01) == pytest.approx(1)
    assert zj.smooth_isolation_rate(margins[:1], rivals, 0.01) == pytest.approx(0, abs=1e-9)
    assert np.isfinite(jax.grad(zj.smooth_isolation_rate)(margins, rivals)).all()
    assert zj.excluding_degree(zj.Zonotope([3, 4], 5 * np.eye(2))) == 0.5
    assert np.isfinite(
        jax.grad(zj.excluding_degree)(zj.Zonotope([1, 1], np.zeros((2, 2)))).generators
    ).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"modes": ["a", "b", "c", "d"]}, "was tuned for modes"),
        ({"steps": 9}, "was tuned for steps"),
        ({"inputs": [[5, 5, 5]]}, "outside this study's input set"),
        ({"directions": [[[1, 2, 3]]]}, "damaged"),
        ({"format": 2}, "Upgrade"),
        ({"kind": "other"}, "not a whole"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_by_name(change, words, capsys):
    Path("mine.json").write_text(
        json.dumps(json.loads((SAMPLES / "design-format-1.json").read_text()) | change)
    )
    code, _, error = command(capsys, "run", THREE_PUMPS, "--methods", "tuned:mine.json")
    assert code == 2
    assert "mine.json" in error
    assert words in error
