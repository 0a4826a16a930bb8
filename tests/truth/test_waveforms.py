"""Injected faults that follow given rows, against a simulation by hand."""

import warnings

import jax
import numpy as np
import pytest
from helpers import assert_sound, box, study_of

import zonojax as zj

HEALTHY = zj.Mode("healthy")
ROWS = np.array([0.37, -0.21, 0.5, 0.12])
SIGNAL = zj.Signal(box([0.4], [0.1]), E=[[1.7]], F=[[-0.6]])
EXACT = {"disturbance": 0, "noise": 0, "initial_set": 0}
ONSET, STEPS = 2, 8


def row(rows, step):
    return rows[min(max(step - ONSET, 0), len(rows) - 1)]


def trace_of(plant, modes, **more):
    study = zj.Study(plant, modes, steps=STEPS, onset=ONSET, inputs=[1.3], **more)
    return zj.replay(study, "hull").trace


@pytest.mark.parametrize("ramp", [1, 3])
def test_the_signal_and_the_gains_count_from_the_onset(ramp):
    gains = {"actuator_gain": [0.5, 0.9], "sensor_gain": [1.2, 0.8, 1.1]}
    ranges = dict.fromkeys(gains, zj.Interval([1], 0.5))
    profile = {"ramp": ramp} if ramp > 1 else None
    mode = zj.Mode("all", fault=SIGNAL, **ranges, actual={"fault": ROWS, **gains}, profile=profile)
    trace = trace_of(zj.Plant(0.8, 0.3, 2, **EXACT), [HEALTHY, mode])
    x = 0
    for step in range(STEPS):
        share = np.clip((step - ONSET + 1) / ramp, 0, 1)
        g, s = (1 + share * (row(rows, step) - 1) for rows in gains.values())
        f = share * row(ROWS, step)
        assert trace.outputs[step, 0] == pytest.approx(s * 2 * x - 0.6 * f)
        x = 0.8 * x + 0.3 * g * 1.3 + 1.7 * f


@pytest.mark.parametrize(
    ("kind", "lead"),
    [
        ("plain", 0),
        ("own A", 0.3),
        ("a range", 0.3),
        pytest.param("equations", 0, marks=pytest.mark.slow),
    ],
)
def test_a_continuous_plant_holds_each_row_over_its_sample(kind, lead):
    own = {"own A": -2.5, "a range": zj.Interval(-2.5, 1e-9)}.get(kind)
    pole = -1.5 if own is None else -2.5
    mode = zj.Mode("wave", A=own, fault=SIGNAL, actual={"fault": ROWS})
    if kind == "equations":
        functions = {"rates": lambda x, u: -1.5 * x + 0.3 * u, "outputs": lambda x, u: 2 * x}
        sets = {name: box([0]) for name in EXACT}
        system = zj.nonlinear_plant(**functions, sample_time=0.4, inputs=box([2]), **sets)
        system = system, [HEALTHY, mode]
    else:
        system = zj.discretise(zj.Plant(-1.5, 0.3, 2, **EXACT), [HEALTHY, mode], 0.4)
    trace = trace_of(*system, simulation={"onset_lead": lead} if lead else None)
    x = 0
    for step in range(STEPS):
        f = row(ROWS, step)
        assert trace.outputs[step, 0] == pytest.approx(2 * x - 0.6 * f * (step >= ONSET), 1e-5)
        for span, is_faulty in (1 - lead, step >= ONSET), (lead, step + 1 >= ONSET):
            a = pole if is_faulty else -1.5
            x += np.expm1(0.4 * span * a) * (x + (0.3 * 1.3 + 1.7 * f * is_faulty) / a)


FILE = """
    steps = 10
    trials = 100
    onset = [0, 4]
    sampling = "vertex"
    precision = "float32"
    methods = ["window"]
    inputs = { constant = 1 }
    grid = { size = [0.1, 0.3] }
    [plant]
    continuous = true
    sample_time = 0.3
    A = [[-1, 2], [-2, -0.5]]
    B = [1, 0]
    C = [[1, 0], [0, 130]]
    disturbance = { radius = 0.01 }
    noise = { radius = [0.01, 1] }
    initial_set = { radius = 0.02 }
    [[modes]]
    name = "healthy"
    [[modes]]
    name = "hum"
    fault = { center = 0.2, radius = "size", E = [0, 1], F = [1, 0] }
    actual = { fault = %s }
"""
SINE = '{ sine = { offset = 0.2, amplitude = "size", period = 4 } }'


def test_a_sine_that_touches_the_bounds_is_never_excluded():
    results = zj.run(study_of(FILE % SINE))
    assert_sound(results)
    assert results.rate("window") == 1


def test_a_sine_lasts_as_long_as_the_trial_and_a_file_holds_its_last_row(tmp_path):
    def signal(study):
        return 0.2 + study.scenarios[0].truth.course.offsets.shared[0, :, 2]

    longer = study_of(FILE % SINE).replace(steps=20)
    np.testing.assert_allclose(signal(longer), 0.2 + 0.1 * np.sin(np.arange(21) * np.pi / 2))
    (tmp_path / "hum.csv").write_text("hum\n0.1\n0.25\n")
    with warnings.catch_warnings(action="error"):
        recorded = study_of(FILE % '{ file = "hum.csv" }', tmp_path)
        np.testing.assert_allclose(signal(recorded), [0.1] + [0.25] * 10)


def test_simulate_follows_traced_rows():
    def last_output(rows):
        mode = zj.Mode("wave", fault=SIGNAL, actual={"fault": rows})
        problem = zj.Problem.of(zj.Plant(0.8, None, 2, **EXACT), [HEALTHY, mode], steps=2)
        return zj.simulate(problem, zj.Method(), jax.random.key(0), 1).outputs[2, 0]

    np.testing.assert_allclose(jax.jit(jax.grad(last_output))(ROWS), [2.72, 3.4, -0.6, 0])


SLANTED = zj.Signal(zj.Zonotope([0, 0], [[1, 0.1], [1, -0.1]]), E=[[1, 1]])


@pytest.mark.parametrize(
    ("mode", "message"),
    [
        ({"fault": SIGNAL, "actual": {"fault": [0] * 30 + [0.51]}}, "bounds, 30 steps after"),
        ({"fault": SLANTED, "actual": {"fault": [[1, 1], [1, -1]]}}, "bounds, 1 steps after"),
        ({"actuator_gain": 0.5, "actual": {"actuator_gain": [0.5, 0.6]}}, "actuator_gain lies out"),
        ({"fault": SIGNAL, "actual": {"fault": ROWS}, "steady": True}, "keeps one size"),
        ({"fault": SIGNAL, "actual": {"fault": np.zeros((3, 2))}}, "Give 1 columns"),
        ({"sensor_gain": 2, "actual": {"fault": ROWS}}, "not a gain, matrix or fault"),
    ],
)
def test_rows_that_break_the_mode_are_refused(mode, message):
    with pytest.raises(zj.InputError, match=f"mode 'wave': .*{message}"):
        _ = zj.Study(zj.Plant(0.8, 1, 1, **EXACT), [HEALTHY, zj.Mode("wave", **mode)]).scenarios


def test_the_first_mode_has_no_onset_to_count_from():
    first = zj.Mode("healthy", fault=SIGNAL, actual={"fault": ROWS})
    with pytest.raises(zj.InputError, match="Give them to a later mode"):
        _ = zj.Study(zj.Plant(0.8, 1, 1, **EXACT), [first]).scenarios
