"""Closed loops: the limits hold, probing pays, and bad loops are refused.

For N random loops:  PYTHONPATH=tests python tests/control/test_loops.py N
"""

import dataclasses
import re
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box, command
from loop_simulator import GAIN, RandomLoop

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED
from zonojax.core.control.refusals import ranges

TANKS, PENDULUM = zj.load_study("tanks-under-pi"), zj.load_study("pendulum-under-lqg")
TEXT = (BUNDLED / "pendulum-under-lqg.toml").read_text("utf-8")
LAG = zj.Plant(
    0.8, 0.2, 1, disturbance=0.002, noise=0.005, initial_set=box([0.01]), inputs=box([2])
)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.8], [0.03]))]


def reach(problem):
    return ranges(problem.loop, "float64")


def test_the_healthy_tube_is_the_sum_of_its_impulse_responses():
    assert reach(PENDULUM.scenarios[0].problem)[0, 1] == pytest.approx(
        [0.0486, 0.2562, 0.1537], abs=2e-4
    )
    # y⁺ = 0.4 y + w - 0.4 v, whose worst case for ever is (0.002 + 0.002) / 0.6.
    plant = dataclasses.replace(LAG, initial_set=box([0.001]))
    problem = zj.Problem.of(
        plant, MODES[:1], controller=zj.Controller(kp=2), limits={"outputs": (-1, 1)}
    )
    assert reach(problem)[0, :, 0] == pytest.approx([-0.004 / 0.6, 0.004 / 0.6], rel=0.03)


def test_probing_isolates_within_the_limits_and_is_priced():
    study = PENDULUM.replace(methods=["probing"], score=lambda course: (course.inputs**2).sum())
    results = zj.run(study, trials=200, out="results")
    assert_sound(results)
    assert results.rate("probing") > 0.85 and results.counts["violations"].sum() == 0
    trials = zj.load_results("results").trials()
    np.testing.assert_allclose(trials.score, trials.energy, rtol=1e-5)
    assert {"costs.png", "limits.png"} <= {path.name for path in Path("results").iterdir()}
    trial = zj.replay(study, "probing", cell=0, trial=3)
    row = trials.query("cell == 0 and trial == 3 and injected == 'motor-1'").iloc[0]
    trace, last = trial.trace, trial.last_step
    assert row.energy == pytest.approx((trace.inputs[:last] ** 2).sum(), rel=1e-5)
    assert row.tracking_loss == pytest.approx((trace.states[1 : last + 1, 0] ** 2).sum(), rel=1e-5)
    assert trace.probes[:last].any() and not trace.probes[last:].any()


@pytest.mark.slow
def test_the_filter_is_what_keeps_the_limits():
    settings = {"reckless": {"base": "aafd", "filter": False}}
    results = zj.run(TANKS, methods=["aafd", "reckless", "probing"], settings=settings, trials=100)
    violations = results.counts["violations"].sum(axis=(1, 2))
    assert violations[0] == violations[2] == 0 and violations[1] > 200
    assert results.rate("probing") > 0.8


@pytest.mark.slow
def test_verify_checks_the_filter_with_late_onsets_and_a_moving_reference():
    controller = zj.Controller(kp=1, ki=0.2, reference=np.repeat([0, 0.5, -0.2], 8))
    loop = {"controller": controller, "limits": zj.Limits(outputs=(-0.5, 0.75))}
    study = zj.Study(
        LAG, MODES, steps=24, onset=[0, 10], methods=["probing"], sampling="vertex", **loop
    )
    checks = {check.name: check.passed for check in zj.verify(study, trials=12).checks["probing"]}
    assert checks["probes safe"] and checks["limits kept"] and checks["true mode kept"]


def live_loop(seed, steps=150):
    """How near a random loop comes to limits a quarter past the least; None if none will do."""
    true = RandomLoop(seed)
    rest = {"operating_input": true.u0, "operating_output": true.y0, "inputs": box([true.most] * 2)}
    plant = zj.Plant(
        true.A,
        true.B,
        true.C,
        disturbance=true.w,
        noise=true.v,
        initial_set=box([true.x0] * 3),
        **rest,
    )
    gain = zj.Interval([np.mean(GAIN), 1], [np.ptp(GAIN) / 2, 0])
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=gain)]
    loop = {"controller": true.controller, "limits": {"outputs": (-1e6, 1e6)}}
    least = reach(zj.Problem.of(plant, modes, late_onset=True, **loop))
    if np.abs(least[..., 2:]).max() > true.most:
        return None
    room = 1.25 * np.abs(least[..., :2] - true.y0).max(axis=(0, 1))
    loop["limits"] = {"outputs": (true.y0 - room, true.y0 + room)}
    monitor = zj.Monitor(plant, modes, max_generators=400, **loop)
    outputs, inputs, alone = true.run(lambda y: monitor.update(y).input, seed % 3 * 4, steps)
    verdict = monitor.verdict
    assert "weak" in (*verdict.consistent, *verdict.unseen) and np.abs(inputs).max() <= true.most
    assert np.abs(inputs - alone).max() > 1e-3
    if verdict.alarm_row is not None:
        np.testing.assert_allclose(inputs[-1], alone[-1], atol=1e-9)
    return np.abs(outputs / room).max()


@pytest.mark.slow
def test_random_loops_keep_their_limits_long_after_the_verdict():
    nearest = [found for seed in range(8) if (found := live_loop(seed)) is not None]
    assert len(nearest) >= 5 and 0.4 < max(nearest) <= 1


def test_a_refusal_names_the_mode_and_limits_that_then_do(capsys):
    Path("tight.toml").write_text(TEXT.replace("0.15]", "0.08]"), "utf-8")
    status, _, error = command(capsys, "run", "tight.toml")
    assert status == 2 and "'motor-1' at f = 0.85" in error
    ends = re.search(r"output 1 from (\S+) to (\S+?)\. ", error).groups()
    problem = PENDULUM.replace(limits={"outputs": tuple(map(float, ends))}).scenarios[0].problem
    assert 0.99 * float(ends[1]) < reach(problem)[:, 1, 0].max() <= float(ends[1])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("B_applied = [[0.005, 0.003], [0.1, 0.06]]", "kp = [[1], [1]]", "just one of"),
        ("B = [[-0.76363727], [-2.23771556]]", "", "controller: B is missing"),
        ("B = [[-0.76363727], [-2.23771556]]", "B = [1, 2, 3]", "controller: B has size"),
        ("B = [[-0.76363727], [-2.23771556]]", "B = [0, 0]", "no limits would do"),
        ("upper = [0.15]", "upper = [0.001]", "exclude the start"),
        ("upper = [0.15]", "upper = [nan]", "Write inf"),
        ("[controller]", "D = [[1, 0]]\n[controller]\nD = [[1], [0]]", "algebraic loop"),
        ("[controller]", "[controller]\ncontinuous = true", "Give its sample_time"),
    ],
)
def test_a_bad_loop_is_explained(old, new, words):
    Path("mine.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(zj.InputError, match=words):
        zj.run("mine.toml")


@pytest.mark.slow
def test_a_user_s_function_runs_like_the_same_gains_but_with_no_promise():
    def own(state, error, _):
        return state + error, error + 0.2 * state

    study = zj.Study(
        LAG, MODES, methods=["kalman"], inputs=[0.3], steps=12, limits={"outputs": (-1, 0.2)}
    )
    gains = zj.Controller(kp=1, ki=0.2, reference=0.25)
    expected = zj.run(study, controller=gains, settings={"kalman": {"filter": False}}).trials()
    with pytest.warns(UserWarning, match="nothing is promised"):
        found = zj.run(
            study, controller=zj.Controller(function=own, initial_state=[0.0], reference=0.25)
        ).trials()
    assert found.violated.any() and (found.violated == expected.violated).all()
    np.testing.assert_allclose(found.energy, expected.energy, rtol=1e-5)


class Greedy(zj.AbstractInputRule):
    def __call__(self, situation):
        return zj.Choice(jnp.array([7.1]))


def test_an_input_outside_the_input_set_is_a_violation():
    results = zj.run(
        zj.Study(LAG, MODES, trials=5, methods={"greedy": zj.Method(input_rule=Greedy())})
    )
    assert results.summary().violations.tolist() == [5] and "violations" in str(results)


@pytest.mark.slow
def test_tuning_weighs_the_energy():
    study = zj.Study(
        LAG, MODES, steps=6, controller=zj.Controller(kp=1), limits={"outputs": (-0.5, 0.5)}
    )
    tuned = zj.tune(study, directions=8, starts=1, iterations=60, cost_weight=0.1)
    assert tuned.skipped == 0 and not tuned.comparison.counts["violations"].any()
    assert tuned.comparison.mean("energy", "tuned") < tuned.comparison.mean("energy", "probing")
    assert tuned.results.rate("tuned") > 0.7


if __name__ == "__main__":
    found = [near for seed in range(int(sys.argv[1])) if (near := live_loop(seed, 300)) is not None]
    print(f"{len(found)} loops had limits; the nearest came to {max(found):.3f} of one.")
    sys.exit(int(max(found) > 1))


def test_a_score_is_right_at_an_operating_point_in_both_precisions():
    rest = np.array([5.0, 5.0])
    plant = zj.Plant(
        0.8,
        0.2,
        [[1], [1]],
        disturbance=0.002,
        noise=box([0.005] * 2),
        initial_set=0.01,
        operating_output=rest,
    )
    modes = [MODES[0], zj.Mode("dead", actuator_gain=0)]
    study = zj.Study(plant, modes, methods=["hull"], inputs=[1], steps=6, trials=4)
    study = study.replace(score=lambda course: abs(course.outputs - rest).max())
    for precision in "float64", "float32":
        assert 0 < zj.run(study, precision=precision).mean("score", "hull") < 0.02
