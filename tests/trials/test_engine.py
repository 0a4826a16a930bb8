import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import SAMPLES, assert_sound

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.studies.design.starts import Design
from zonojax.studies.design.stepper import Stepper
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import Recipe, prepare_descent
from zonojax.studies.trials import engine
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.intervals import wilson_interval
from zonojax.studies.trials.schedules import Batch, Block
from zonojax.studies.trials.sharing import in_shared_form

STUDY = zj.load_study(SAMPLES / "three-pumps.toml").replace(methods=["kalman"], trials=40)


def outcomes(study, spans, layout, monkeypatch):
    monkeypatch.setattr(engine, "choose_layout", lambda *_: layout)
    parts = engine.Engine(*study_and_batches(study, {})).run(spans)
    return np.concatenate([part.outcomes for part in parts], axis=2)


@pytest.mark.slow
def test_outcomes_do_not_depend_on_the_schedule_or_the_chunks(monkeypatch):
    study = STUDY.replace(inputs=[1, 1, 0.5])
    lanes = outcomes(study, [range(80)], engine.Layout(False, 50, 1, 7), monkeypatch)
    lockstep = outcomes(
        study, [range(13), range(13, 80)], engine.Layout(True, 4, 16, 2), monkeypatch
    )
    np.testing.assert_array_equal(lanes[:5], lockstep[:5])
    np.testing.assert_allclose(lanes[5:], lockstep[5:], rtol=1e-6)
    assert len(np.unique(lanes[1])) > 4


def test_draws_depend_on_the_seed_the_cell_and_the_index_alone():
    many = zj.run(STUDY).trials()
    few = zj.run(STUDY, trials=7, inject=["pump-3", "pump-2", "pump-1", "healthy"]).trials()
    both = few.merge(many, on=["injected", "cell", "trial"])
    assert len(both) == len(few)
    assert (both.step_x == both.step_y).all()
    assert not zj.run(STUDY, seed=2**40).trials().step.equals(many.step)


def test_new_values_seeds_and_counts_compile_nothing(monkeypatch):
    zj.run(STUDY)
    for schedule in ("run_in_lanes", "run_in_lockstep"):
        monkeypatch.setattr(engine, schedule, lambda *_: pytest.fail("the study is traced again"))
    other = zj.run(STUDY, seed=9, trials=300, grid={"f": [0.2, 0.3, 0.4]}, sampling="vertex")
    assert_sound(other)


def test_the_two_exclusion_gains_share_a_program_and_keep_their_trials(monkeypatch):
    study = zj.load_study("four-tank").replace(trials=30, grid={"f1": [0.6], "f2": [0.7]})
    names, spans = ["exclusion-radius", "exclusion-norm"], [range(30)]

    def steps(*methods):
        (part,) = engine.Engine(*study_and_batches(study, {"methods": methods})).run(spans)
        return part.outcomes.step

    with monkeypatch.context() as apart:
        apart.setattr(engine, "in_shared_form", lambda batch, _: batch)
        radius, norm = steps(*names)
    assert (radius != norm).any()
    np.testing.assert_array_equal(steps(names[0]), [radius])
    monkeypatch.setattr(engine, "run_in_lanes", lambda *_: pytest.fail("it is traced again"))
    np.testing.assert_array_equal(steps(*names), [radius, norm])


def test_the_shared_form_keeps_each_cell_s_design_and_leaves_a_user_s_gain_alone():
    class Mine(zj.ExclusionNormGain):
        def along(self, forecast, direction):
            return super().along(forecast, direction) / 2

    def batch_of(gain):
        observers = [zj.Predictor(gain, zj.Combastel(size * np.eye(4))) for size in (1, 2)]
        methods = Table.of([zj.Method(observer) for observer in observers], "float64")
        return Batch(scenarios, methods, np.zeros(2, np.uint32), Table.of([None], "float64"))

    scenarios = Table.of(STUDY.scenarios, "float64")
    mine = batch_of(Mine())
    assert in_shared_form(mine, [0, 1]) is mine
    with jax.default_device("cpu"):
        observer = in_shared_form(batch_of(zj.ExclusionNormGain()), [0, 1]).methods[1].observer
    assert observer.gain.by_norm and observer.reduction.weight[0, 0] == 2


@pytest.mark.slow
def test_a_replay_ends_as_its_trial_did_and_all_methods_see_the_same_draws():
    trials = zj.run(STUDY).trials()
    for row in trials.iloc[::53].itertuples():
        trial = zj.replay(STUDY, injected=row.injected, cell={"f": row.f}, trial=row.trial)
        assert (trial.status.name.lower(), trial.last_step) == (row.status, row.step)
    other = zj.replay(
        STUDY, "hull", injected=row.injected, cell=row.cell, trial=row.trial, precision="float32"
    )
    np.testing.assert_allclose(other.trace.outputs[:2], trial.trace.outputs[:2], atol=1e-6)


def test_the_summary_counts_the_trials():
    results = zj.run(STUDY, methods=["kalman", "hull"])
    trials, summary = results.trials(), results.summary().set_index(["method", "injected", "f"])
    isolated = (
        trials[trials.status == "isolated"]
        .groupby(["method", "injected", "f"])
        .step.agg(["size", "mean"])
    )
    np.testing.assert_allclose(summary.loc[isolated.index, ["isolated", "mean_step"]], isolated)
    assert summary.isolated.sum() == isolated["size"].sum()
    value, low, high = results.difference("kalman", "hull", "pump-1")
    assert (
        low
        < value
        == pytest.approx(results.rate("kalman", "pump-1") - results.rate("hull", "pump-1"))
    )
    assert value < high
    assert_sound(results)
    np.testing.assert_allclose(
        wilson_interval(81, 263), [0.2553, 0.3662], atol=1e-4
    )  # Newcombe's example.


@pytest.mark.slow
def test_outcomes_do_not_depend_on_the_devices():
    script = f"""
import jax, zonojax
jax.config.update("jax_num_cpu_devices", 2)
results = zonojax.run({str(SAMPLES / "three-pumps.toml")!r}, methods=["kalman"], trials=300)
print(results.counts["step_sum"].tolist())
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout
    assert printed.strip() == str(zj.run(STUDY, trials=300).counts["step_sum"].tolist())


def assert_lowers(function, *arguments):
    """For both accelerators, with no callback, no float64 and no coarse matrix product."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    )
    for platform in ("cuda", "tpu"):
        text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
        assert "callback" not in text
        assert "f64>" not in text
        assert all(
            "HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line
        )


@pytest.mark.parametrize("method", ["exclusion-stable", "joint", "window"])
@pytest.mark.slow
def test_a_study_lowers_for_cuda_and_tpu(method, monkeypatch):
    study, batches = study_and_batches(STUDY, {"methods": [method], "precision": "float32"})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with float64_enabled(False):
        layout = engine.choose_layout(batches[method].at(0), study)
        assert layout.at_once >= len(study.cells) * study.trials
        block = Block(*np.zeros((3, layout.rows), np.int32))
        assert_lowers(lambda *own: engine.run_block(*own, layout), batches[method].at(0), block)


def test_tuning_lowers_for_cuda_and_tpu():
    design = Design(np.zeros((8, 3)), np.zeros((4, 3, 2)), np.ones((4, 5, 6)), 2)
    with float64_enabled(False):
        descent = prepare_descent(STUDY, Tunable(design.method()), Recipe())
        state = Stepper(descent, "float32").state(Tunable(design.method()))
        arrays, rest = eqx.partition(descent, eqx.is_array)
        assert_lowers(
            lambda arrays, *others: eqx.combine(arrays, rest).step(*others),
            arrays,
            state,
            np.int32(0),
        )
