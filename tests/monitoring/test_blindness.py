import json

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.logs.monitoring.verdict import Verdict


def chemostat(x, u):
    growth = 0.5 * x[1] / (0.05 + x[1]) * x[0]
    return [x[0] + 0.002 * (growth - 0.1 * x[0]), x[1] + 0.002 * (0.1 * (10 - x[1]) - 2 * growth)]


def chemostat_plant(**more):
    return zj.nonlinear_plant(
        next=chemostat,
        outputs=lambda x, u: x,
        initial_set=box([0.1, 0.1], [4.5, 1]),
        disturbance=0.002,
        noise=0.05,
        **more,
    )


def chemostat_log():
    """The substrate runs low, so that its set reaches the pole at -0.05."""
    states = [[4.5, 1.0]]
    for _ in range(599):
        states.append(chemostat(states[-1], None))
    return np.array(states)


@pytest.mark.parametrize("outlier", [0, 1])
def test_unwatched_rows_and_their_mend_are_in_the_first_line(outlier):
    log = chemostat_log()
    log[10, 0] += outlier
    log[500:, 0] = 0
    found = zj.diagnose(zj.Study(chemostat_plant()), outputs=log)
    data, headline = json.loads(json.dumps(found.to_dict())), str(found).splitlines()[0]
    first, last = data["unwatched"][0][0], data["unwatched"][-1][1]
    assert 100 < first < 500 and last == 599
    assert (found.events[-1].kind, found.events[-1].row) == ("fault", 500)
    assert f"NOT WATCHED: rows {first}" in headline and "explains all" not in headline
    assert "domain" in data["mend"] and data["mend"] in headline


def test_the_mend_works():
    log = chemostat_log()
    log[500:, 0] = 0
    found = zj.diagnose(zj.Study(chemostat_plant(domain=([0, 0], [20, 10]))), outputs=log)
    assert (found.alarm_row, found.unwatched, found.mend) == (500, [], None)


def test_a_mode_restarts_after_its_breakdown_and_sees_a_later_fault():
    plant = zj.nonlinear_plant(
        next=lambda x, u: 0.5 * x + u + 0.001 / x,
        outputs=lambda x, u: x,
        initial_set=box([0.1], [2]),
        inputs=box([2]),
        disturbance=0.05,
        noise=0.05,
    )
    inputs, states = np.where((np.arange(300) // 50) == 1, 0.0, 1.0), [2.0]
    for u in inputs[:-1]:
        states.append(0.5 * states[-1] + u + 0.001 / states[-1])
    outputs = np.array(states) + (np.arange(300) >= 200)
    found = zj.diagnose(zj.Study(plant), inputs=inputs, outputs=outputs)
    assert found.alarm_row == 200
    assert found.unwatched[0][0] > 50 and 100 <= found.unwatched[-1][1] < 125

    monitor = zj.Monitor(plant)
    for output, u in zip(outputs[:150], inputs):
        verdict = monitor.update(output, u)
    assert list(verdict.unwatched) == found.unwatched
    assert verdict.unsure == ("healthy",)


def test_a_linear_plant_restarts_after_an_overflow():
    plant = zj.Plant(100.0, 1, 1, disturbance=0.01, noise=0.01, initial_set=box([1]))
    outputs = np.zeros(400)
    outputs[10:200], outputs[300:] = np.nan, 50
    found = zj.diagnose(zj.Study(plant), inputs=np.zeros(400), outputs=outputs)
    assert found.alarm_row == 300
    assert found.unwatched[0][0] > 10 and found.unwatched[-1][1] < 230


def test_a_verdict_keeps_all_its_fields_and_still_unpacks_into_six():
    verdict = Verdict(3, None, ("healthy",), (), 0.5, None, unseen=("leak",))
    rows, _, _, _, margin, _ = verdict
    assert (rows, margin, verdict[-2], len(verdict)) == (3, 0.5, 0.5, 6)
    assert verdict._replace(rows=4).unseen == verdict._asdict()["unseen"] == ("leak",)
    assert "leak" in repr(verdict)


def sticking_motor(start):
    """At rest, the jump in its rates makes the bounds hundreds of times the noise."""
    return zj.nonlinear_plant(
        rates=lambda x, u: u - x - 5 * jnp.sign(x),
        outputs=lambda x, u: x,
        sample_time=1,
        initial_set=box([0.01], [start]),
        inputs=box([20]),
        disturbance=0.001,
        noise=0.01,
        domain=([-30], [30]),
    )


@pytest.mark.slow
def test_wide_bounds_are_named_whatever_the_log_did_before():
    rows = np.arange(300)
    inputs, speeds = np.where(rows < 100, 15.0, 0), np.where(rows <= 100, 10.0, 0)
    speeds[101] = 15 / np.e - 5
    study = zj.Study(sticking_motor(10))
    ((first, last),) = zj.diagnose(
        study, inputs=inputs, outputs=speeds + 0.5 * (rows >= 200)
    ).unwatched
    assert 100 < first < 140 and last == 299
    # The box keeps the bounds near ±0.8, so a larger bias still shows.
    assert zj.diagnose(study, inputs=inputs, outputs=speeds + 2 * (rows >= 200)).alarm_row == 200

    lasting = zj.diagnose(study, inputs=inputs, outputs=speeds + 0.5 * (rows >= 60))
    assert [event.kind for event in lasting.events] == ["fault"] and lasting.unwatched[-1][1] == 299

    for row, value in (0, np.nan), (20, -9999):
        outputs = np.where(rows == row, value, 0.5 * (rows >= 200))
        found = zj.diagnose(zj.Study(sticking_motor(0)), inputs=0 * inputs, outputs=outputs)
        assert found.unwatched[0][0] == 1 and found.unwatched[-1][1] == 299
        assert sum(last + 1 - first for first, last in found.unwatched) > 295


def test_a_verdict_s_input_is_the_user_s_own_and_a_masked_value_is_missing():
    plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=box([0.1], [2]))
    monitor = zj.Monitor(plant)
    for output in np.ma.masked_equal([2, 2, 2, -999, 2, 2], -999)[:, None]:
        verdict = monitor.update(output, [1.0])
        verdict.input[:] = 100
    assert verdict.alarm_row is None and verdict.rows == 6
    with pytest.raises(zj.InputError, match="must be numbers"):
        monitor.update(["a"], 1)
