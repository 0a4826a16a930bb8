"""A study says when its sets go blind, and only then. Each mend is shown to help."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import SAMPLES, box

import zonojax as zj
from zonojax.command.files.study_file import study_from_tables
from zonojax.command.tasks.preparing import prepared
from zonojax.studies.trials import engine
from zonojax.studies.trials.blind_trials import _cells_in_words, modes_in
from zonojax.studies.trials.mends import mend_at
from zonojax.studies.trials.trial import BLINDNESS
from zonojax.studies.trials.yardsticks import Yardsticks

MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])]
TURN = 0.98 * np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
LATE = {"steps": 60, "onset": 40, "stop": "alarm", "trials": 8, "methods": ["kalman"]}


def run(study, **changes):
    return zj.run(study, progress=False, **changes)


def blind_lines(results):
    return [line for line in str(results).splitlines() if "BLIND" in line]


def turning(cell):
    """A lightly damped oscillator with intervals on A. Its sensor has a unit and a zero."""
    unit, A = cell.get("unit", 1), cell.get("growth", 1) * TURN
    return zj.Plant(
        zj.Interval(A, np.full((2, 2), cell.get("radius", 0.01))),
        [[1], [0]],
        [[unit, 0]],
        disturbance=0.01,
        noise=0.01 * unit,
        initial_set=cell.get("start", 0.1),
        operating_output=[cell.get("zero", 0)],
    )


def turning_study(modes=MODES, **grid):
    return zj.Study(turning, modes, inputs=[1], grid=grid, **LATE)


def test_wide_intervals_are_reported_everywhere_and_narrow_ones_are_not():
    study = turning_study(radius=[0.01, 0.3])
    results = run(study, out="out")
    trials, summary = pandas.read_csv("out/trials.csv"), pandas.read_csv("out/summary.csv")
    assert summary.detected.tolist() == [8, 0] and summary.blind.tolist() == [0, 8]
    narrow, wide = trials[trials.cell == 0], trials[trials.cell == 1]
    assert (narrow.blind_step == -1).all() and narrow.blind_cause.isna().all()
    assert set(zip(wide.status, wide.blind_cause, wide.blind_modes)) == {
        ("undecided", "grew", "healthy")
    }
    assert summary.mean_blind_step[1] == wide.blind_step.mean()
    (line,) = blind_lines(results)
    assert line.startswith("For kalman: BLIND in 8 of 8 trials at radius = 0.3, from step")
    assert f" {wide.blind_step.min()}" in line and "Narrow the model's intervals" in line
    assert blind_lines(zj.load_results("out")) == [line] == blind_lines(results.of_method("kalman"))
    assert line in results.table()

    # The step is the first at which the bounds have grown 30 times, and past the range.
    trial = zj.replay(study, cell=1)
    step = wide.blind_step.iloc[0]
    assert f"BLIND from step {step}: the set of healthy grew" in str(trial)
    assert "Narrow the model's intervals" in str(trial)
    widths = 2 * np.abs(trial.trace.residuals.generators[:, 0, 0]).sum(axis=1)
    floor = Yardsticks.of(study.scenarios[1], "float64").floors[0, 0]
    assert widths[step - 2] <= 30 * max(floor, widths[0]) < widths[step - 1]
    assert widths[step - 1] > np.ptp(trial.trace.outputs[: step + 1])


@pytest.mark.slow
def test_no_unit_or_zero_of_a_sensor_changes_the_verdict():
    study = turning_study(radius=[0.01, 0.3], unit=[0.37, 5100], zero=[0, 273.15])
    summary = run(study, precision="float32").summary()
    assert summary.blind.tolist() == [0] * 4 + [8] * 4
    assert np.ptp(summary.mean_blind_step[4:]) < 1


def test_small_faults_wide_starts_and_growing_signals_are_no_blindness():
    slight = [MODES[0], zj.Mode("slight", actuator_gain=[0.9999])]
    study = turning_study(slight, growth=[1, 1.25], start=[0, 1e6])
    results = run(study)
    assert not results.counts["detected"].any() and not results.counts["blind"].any()
    assert not blind_lines(results)
    widths = np.abs(zj.replay(study, cell=2).trace.residuals.generators[:, 0, 0]).sum(axis=1)
    assert widths[-1] > 1000 * widths[0]


def test_a_linear_study_that_sees_runs_once(monkeypatch):
    real = engine._run_block

    def once(batch, *rest):
        assert not batch.watchful
        return real(batch, *rest)

    monkeypatch.setattr(engine, "_run_block", once)
    slight = [MODES[0], zj.Mode("slight", actuator_gain=[0.9999])]
    assert run(turning_study(slight, radius=[0.01, 0.02])).rate("kalman") == 0


def test_a_folder_that_was_begun_without_blindness_is_resumed(monkeypatch):
    monkeypatch.setattr(engine.Engine, "spans", lambda _, done, __: halves[len(done) :])
    halves, study = [range(8), range(8, 16)], turning_study(radius=[0.3, 0.31])
    whole = run(study, out="out").trials()
    first, second = sorted(Path("out/outcomes").iterdir())
    with np.load(first) as arrays:
        older = {name: arrays[name] for name in arrays if name not in BLINDNESS}
    np.savez(first, **older)
    second.unlink()
    results = run(study, out="out")
    assert results.info["resumed_trials"] == 8
    assert results.trials().blind_cause.tolist() == ["unknown"] * 8 + ["grew"] * 8
    pandas.testing.assert_frame_equal(results.trials()[8:], whole[8:])
    np.testing.assert_array_equal(pandas.read_csv("out/summary.csv").blind, [np.nan, 8])


def test_a_released_folder_does_not_claim_that_its_trials_saw():
    results = zj.load_results(SAMPLES / "71f5948" / "rivals-results")
    assert results.summary().blind.isna().all() and not blind_lines(results)
    assert set(results.trials().blind_cause) == {"unknown"}


@pytest.mark.slow
def test_a_faulty_mode_s_blindness_prevents_only_isolation():
    vague = zj.Mode("vague", A=zj.Interval(TURN, np.full((2, 2), 0.3)))
    study = zj.Study(turning({}), [*MODES, vague], inputs=[1], inject=["weak"], **LATE)
    results = run(study, stop="isolated", onset=30)
    (line,) = blind_lines(results)
    assert "the set of vague grew" in line and "prevents isolation, not detection" in line
    assert results.counts["detected"].sum() == results.counts["blind"].sum() == 8
    assert not blind_lines(run(study, onset=30))


def hidden(cell):
    """The second state may grow. The sensor sees it if `seen` is 1."""
    return zj.Plant(
        np.diag([0.5, cell["pole"]]),
        [[1], [0]],
        [[1, cell["seen"]]],
        disturbance=0.01,
        noise=0.01,
        initial_set=0.1,
        initial_state=[0, 0],
        E=[[1], [0]],
    )


@pytest.mark.slow
def test_an_unseen_unstable_part_breaks_down_in_lockstep():
    modes, grid = [MODES[0], zj.Mode("slight", actuator_gain=[0.9999])], {"seen": [0, 1]}
    study = zj.Study(lambda cell: hidden({"pole": 3, **cell}), modes, inputs=[1], grid=grid)
    study = study.replace(steps=100, trials=8, methods=["kalman"], precision="float32")
    batch = prepared(study, {}).batches["kalman"].batches[0]
    assert engine.choose_layout(batch, study).lockstep
    results = run(study)
    assert results.summary().failed.tolist() == results.summary().blind.tolist() == [8, 0]
    (line,) = blind_lines(results)
    assert "at seen = 0" in line and "healthy, slight broke down" in line and "Measure it" in line


def test_a_plant_that_diverges_is_not_blamed_on_the_sets():
    plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.1)
    modes = [MODES[0], zj.Mode("runaway", A=[[1e20]], watched=False)]
    study = zj.Study(plant, modes, inputs=[1], trials=2, methods=["chi-square"])
    huge = dataclasses.replace(plant, initial_state=np.array([1e30]), initial_set=box([1e30]))
    (line,) = blind_lines(run(study, plant=huge, precision="float32"))
    assert "BLIND in 2 of 2 trials, from step 1: the simulated plant itself diverged" in line


def test_a_root_of_a_negative_level_is_named():
    def lines(root):
        bounds = {"disturbance": 1e-3, "noise": 1e-3, "initial_set": box([0.01], [1])}
        plant = zj.nonlinear_plant(
            next=lambda x, u: x + u - root(x) / 2, outputs=lambda x, u: x, inputs=box([1]), **bounds
        )
        return blind_lines(run(zj.Study(plant, MODES, inputs=[0], trials=2, methods=["kalman"])))

    assert "sqrt(max(x, 0))" in lines(jnp.sqrt)[0]
    assert not lines(lambda x: jnp.sqrt(jnp.maximum(x, 0)))


def test_a_kalman_filter_that_rounding_blinds_is_told_of_float64():
    plant = zj.Plant(1, 0.01, 1, disturbance=1e-3, noise=1e-3, initial_set=box([0.1], [3e5]))
    study = zj.Study(plant, MODES, inputs=[1], steps=30, trials=2, methods=["kalman"])
    (line,) = blind_lines(run(study, precision="float32"))
    assert "Use float64" in line and "`kalman`" not in line
    assert run(study, precision="float64").rate("kalman") == 1


@pytest.mark.parametrize(("period", "is_named"), [(10, False), (11, True)])
def test_a_sensor_that_is_never_tested_is_named(period, is_named):
    bounds = {"disturbance": 0.01, "noise": 0.01, "initial_set": 0.1}
    plant = zj.Plant(0.9, 1, [[1], [2]], read_every=[1, period], **bounds)
    study = zj.Study(plant, MODES, inputs=[1], steps=10, methods=["kalman"])
    remarks = " ".join(prepared(study, {}).remarks["kalman"])
    assert ("output 2 is never tested" in remarks) == is_named and "output 1" not in remarks


@pytest.mark.slow
def test_bounds_that_never_narrow_are_told_from_those_that_do():
    """A gain of 0 leaves the initial set to the plant's own decay."""
    study = zj.Study(
        lambda cell: zj.Plant(cell["pole"], 1, 1, disturbance=1e-4, noise=1e-4, initial_set=50),
        MODES,
        inputs=[0.01],
        grid={"pole": [0.9, 1]},
        steps=30,
        trials=8,
        methods={"open": zj.Method(zj.Predictor(zj.FixedGain(np.zeros((1, 1)))))},
    )
    results = run(study)
    assert results.summary().blind.tolist() == [0, 8]
    (line,) = blind_lines(results)
    assert "from step 1: the set of healthy stopped narrowing" in line and "`kalman`" in line
    assert run(study, methods=["kalman"]).rate("kalman") == 1


def masses(tolerance, **more):
    """Two lightly damped masses, of which the second is measured."""
    wall, link = np.zeros((2, 4, 4))
    wall[1, 0] = -1
    link[1::2, ::2] = [[-1, 1], [1, -1]]
    springs = {
        name: {"center": 1, "radius": tolerance, "A": slope.tolist()}
        for name, slope in (("wall", wall), ("link", link))
    }
    plant = {
        "steady": True,
        "continuous": True,
        "sample_time": 0.3,
        "A": [[0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -1, -0.1]],
        "B": [[0], [1], [0], [0]],
        "C": [[0, 0, 1, 0]],
        "disturbance": {"radius": [0, 0.001, 0, 0.001]},
        "noise": {"radius": 0.005},
        "initial_set": {"radius": 0.05},
        "parameters": springs if tolerance else {},
    }
    tables = LATE | {"steps": 100, "onset": 60, "methods": ["kalman", "window"], "plant": plant}
    tables["inputs"] = {"sine": {"amplitude": 1, "period": 16, "offset": 0.5}}
    tables["modes"] = [{"name": "healthy"}, {"name": "dead", "actuator_gain": [0]}]
    return study_from_tables(tables | more, "masses", Path())


def blind_and_detected(results):
    return [results.counts[name].sum(axis=(1, 2)).tolist() for name in ("blind", "detected")]


@pytest.mark.slow
def test_the_window_is_blind_only_where_its_own_box_is():
    results = run(masses(0.35))
    assert blind_and_detected(results) == [[8, 8], [0, 0]]
    kalman, window = blind_lines(results)
    assert kalman.endswith("or use `window`.") and window.endswith("Narrow the tolerances.")
    assert blind_and_detected(run(masses(0.1))) == [[0, 0], [0, 8]]
    # The observer's set is then huge. An injected healthy mode keeps the trials going.
    few = run(masses(0.1, max_generators=4), inject=["healthy"])
    assert blind_and_detected(few)[0] == [8, 0]


@pytest.mark.slow
def test_too_few_generators_blind_a_filter_but_no_window_or_statistical_test():
    study = masses(0, max_generators=4, inject=["healthy", "dead"])
    results = run(study, methods=["kalman", "window", "chi-square"])
    assert blind_and_detected(results) == [[16, 0, 0], [0, 8, 8]]
    assert "Raise max_generators" in blind_lines(results)[0]
    assert run(masses(0), methods=["kalman"]).rate("kalman") == 1


@pytest.mark.slow
def test_slow_sensors_and_a_closed_loop():
    def plant(cell):
        return dataclasses.replace(turning(cell), read_every=[7])

    study = turning_study(radius=[0.001, 0.3]).replace(plant=plant).without("inputs")
    controller = zj.Controller(kp=0.05, reference=[1])
    results = run(study, controller=controller, inject=["healthy"])
    assert results.summary().blind.tolist() == [0, 8]


def chaotic(sensed, **more):
    """The logistic map drives the measured state."""
    plant = zj.nonlinear_plant(
        next=lambda x, u: [0.5 * x[0] + sensed(x[1]) + u[0], 3.9 * x[1] * (1 - x[1])],
        outputs=lambda x, u: x[0],
        initial_set=box([0.01, 0.01], [0.3, 0.4]),
        disturbance=box([0.001, 0]),
        noise=0.01,
        inputs=box([0.1]),
        **more,
    )
    return zj.Study(plant, MODES, inputs=[0.1], **LATE | {"steps": 30, "onset": 15})


@pytest.mark.slow
def test_a_domain_mends_a_breakdown():
    results = run(chaotic(lambda x: x**2 / 2))
    assert results.counts["blind"].sum() == results.counts["failed"].sum() > 4
    assert all("broke down" in line and "a domain" in line for line in blind_lines(results))
    mended = run(chaotic(lambda x: x**2 / 2, domain=([0, 0], [2, 1])))
    assert mended.rate("kalman") > 0.5 and not blind_lines(mended)


@pytest.mark.slow
def test_sets_that_fill_their_domain_or_stay_finite():
    def nearly_zero(x):
        """Its enclosure is ±0.5. A term that reached those bounds would let the fault show."""
        return (jnp.sin(1e4 * x) - jnp.sin(1e4 * x + 1e-3)) / 4

    results = run(chaotic(nearly_zero, domain=([-0.8, 0], [1.2, 1])))
    (line,) = blind_lines(results)
    assert "BLIND in 8 of 8" in line and "the set of healthy filled the domain" in line

    # The bounds grow downwards only, which is where a weak actuator takes the output.
    plant = zj.nonlinear_plant(
        next=lambda x, u: [0.5 * x[0] - jnp.abs(x[1]) + u[0], -1.3 * x[1]],
        outputs=lambda x, u: x[0],
        initial_set=box([0.01, 0.001], [0.2, 0]),
        initial_state=[0.2, 0],
        disturbance=box([0.001, 0]),
        noise=0.01,
        inputs=box([0.1]),
    )
    results = run(zj.Study(plant, MODES, inputs=[0.1], **LATE))
    trials = results.trials()
    assert set(zip(trials.status, trials.blind_cause)) == {("undecided", "grew")}
    assert "Give the plant a domain" in blind_lines(results)[0]


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_unseen_growth_is_found_in_any_coordinates(unit):
    mix = np.array([[1, 0.4], [-0.3 * unit, unit]])

    def plant(cell):
        own, back = hidden({"pole": 1.2, **cell}), np.linalg.inv(mix)
        matrices = mix @ own.A.center @ back, mix @ own.B.center, own.C.center @ back
        return zj.Plant(*matrices, disturbance=0.01, noise=0.01, initial_set=0.1)

    study = zj.Study(plant, MODES, inputs=[1], grid={"seen": [0, 0.01]})
    assert ["Measure it" in mend_at(study, cell, zj.Method()) for cell in (0, 1)] == [True, False]


def test_cells_and_many_modes_in_words():
    cells = [{"a": a, "b": b} for a in range(6) for b in (0.5, 2)]
    assert _cells_in_words(range(12), cells) == ""
    assert _cells_in_words(range(4, 12), cells) == " at a = 2 to 5"
    assert _cells_in_words(range(1, 12, 2), cells) == " at b = 2"
    assert _cells_in_words([0, 3, 4, 7], cells).endswith("a = 2, b = 0.5 and in 1 more cell")
    names = [f"m{index}" for index in range(40)]
    assert modes_in(1 << 30 | 5, names) == ["m0", "m2", "a mode after m29"]
