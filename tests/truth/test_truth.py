"""The simulated truth: its noise, its own matrices, and faults as they come and go."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import assert_sound, box
from scipy import stats

import zonojax as zj
from zonojax.studies.trials.cell_table import Table

STILL = zj.Plant(0, 1, 1, disturbance=0, noise=1, initial_set=box([0]))
LAG = zj.Plant(0.8, 0.2, 1, disturbance=0.01, noise=0.02, initial_set=box([0.02]), inputs=box([1]))
HEALTHY = zj.Mode("healthy")


def trace_of(plant, *modes, steps, **more):
    return zj.replay(
        zj.Study(plant, [HEALTHY, *modes], steps=steps, inputs=[1], **more), "hull"
    ).trace


@pytest.mark.parametrize(
    ("sampling", "law"),
    [("gaussian", stats.norm(0, 2 / 3)), ("student", stats.t(3, 0, 2 / 27**0.5))],
)
def test_three_deviations_are_the_bound_times_the_scale(sampling, law):
    trace = trace_of(STILL, steps=3000, sampling=sampling, simulation={"noise_scale": 2})
    assert stats.kstest((trace.outputs - trace.true_outputs).ravel(), law.cdf).pvalue > 1e-3


def test_held_noise_and_true_matrices():
    trace = trace_of(STILL, steps=4, sampling="held", simulation=zj.Simulation(A=0.5))
    assert trace.states.ravel().tolist() == [0, 1, 1.5, 1.75, 1.875]
    assert np.unique(trace.outputs - trace.states).tolist() in ([1], [-1])


@pytest.mark.slow
def test_a_user_s_sampler():
    trace = trace_of(
        STILL, steps=3, simulation=zj.Simulation(sampler=lambda key, step, last: last + step)
    )
    assert (trace.outputs - trace.states).ravel().tolist() == [0, 1, 3, 6]


def test_errors_are_mistaken_only_where_the_truth_leaves_the_model():
    settings = {"steps": 20, "inputs": [1], "methods": ["kalman"], "grid": {"scale": [1, 3]}}
    modes = [HEALTHY, zj.Mode("weak", actuator_gain=0.999)]
    study = zj.Study(LAG, modes, simulation=lambda cell: {"noise_scale": cell["scale"]}, **settings)
    summary = zj.run(study).summary()
    assert summary.mistaken[0] == 0 < summary.mistaken[1] and not summary.wrong.any()


def test_a_profile_shapes_the_fault_and_its_mode_is_never_excluded():
    fading = zj.Mode("fading", actuator_gain=0.2, profile={"ramp": 2, "lasts": 3, "every": 5})
    plant = dataclasses.replace(STILL, noise=0.01)
    trace = trace_of(plant, fading, steps=9, onset=1)
    assert trace.states.ravel()[1:] == pytest.approx([1, 0.6, 0.2, 0.2, 1, 1, 0.6, 0.2, 0.2])
    assert trace.alive[-1].tolist() == [False, True]


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_profile_may_outlast_any_trial(precision):
    lasting = zj.Mode("dead", actuator_gain=0, profile={"lasts": 2**32, "every": 1e30})
    study = zj.Study(LAG, [HEALTHY, lasting], inputs=[1], precision=precision)
    scenario = Table.of(study.scenarios, precision)[0]
    model = scenario.truth.course.model(scenario.truth.models, np.int32(0), np.int32(10**6))
    assert model.actuator_gain.center.tolist() == [0]


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("own", [{"simulation": {"B": 0.22}}, {"B": zj.Interval([[0.22]], 0)}])
def test_a_true_B_multiplies_the_deviation_and_adds_no_noise(own, sampled):
    plant = dataclasses.replace(LAG, inputs=None, operating_input=[50])
    modes = [
        HEALTHY,
        zj.Mode("other", B=0.22 if sampled and "B" in own else own.get("B"), sensor_gain=2),
    ]
    if sampled:
        plant, modes = zj.discretise(plant, modes, 1)
    truths = zj.Study(plant, modes, simulation=own.get("simulation")).scenarios[0].truth.models
    at_rest = truths.B.center[1] @ [50] + truths.disturbance.center[1] + truths.shared.center[1, :1]
    assert not truths.shared.generators.any() and at_rest == pytest.approx(0, abs=1e-12)


def test_combined_modes_multiply_their_gains_and_add_the_rest():
    parts = [
        zj.Mode(
            "a", actuator_gain=zj.Interval([0.5], [0.1]), A=0.7, fault=zj.Signal(box([1]), E=1)
        ),
        zj.Mode("b", actuator_gain=0.5, A=0.6, sensor_gain=2, fault=zj.Signal(box([0], [3]), F=1)),
    ]
    both = zj.Problem.of(LAG, [HEALTHY, *parts, zj.Mode("both", combines=["a", "b"])]).model(3)
    found = (
        both.actuator_gain.center,
        both.actuator_gain.radius,
        both.A.center,
        both.sensor_gain.center,
    )
    assert np.concatenate(found, axis=None) == pytest.approx([0.25, 0.05, 0.5, 2])
    assert (both.shared.center.tolist(), both.shared.radius.tolist()) == ([0, 3], [1, 0])
    with pytest.raises(zj.InputError, match="unknown earlier mode 'c'"):
        zj.Study(LAG, [HEALTHY, zj.Mode("both", combines=["c"])])


@pytest.mark.parametrize("onset", [0, pytest.param([1, 4], marks=pytest.mark.slow)])
def test_a_steady_size_tells_apart_what_could_mimic_each_other(onset):
    def modes(steady):
        stuck = zj.Mode("stuck", actuator_gain=0, fault=zj.Signal(box([1]), E=0.2), steady=steady)
        return [
            HEALTHY,
            zj.Mode("weak", actuator_gain=zj.Interval([0.5], [0.2]), steady=steady),
            stuck,
        ]

    inputs = np.repeat([1, -1, 1, -1], 4)[:, None]
    study = zj.Study(LAG, modes(True), steps=16, inputs=inputs, onset=onset, methods=["window:9"])
    for sampling in "uniform", "vertex":
        results = zj.run(study, sampling=sampling, trials=300)
        assert_sound(results)
        assert results.rate("window:9", "weak") > 0.95
    # One steady mode says nothing of the others.
    assert_sound(zj.run(study, modes=[*modes(False)[:2], modes(True)[2]], sampling="vertex"))
    if onset:
        assert zj.run(study, modes=modes(False)).rate("window:9", "weak") == 0
        assert zj.verify(study, trials=3).passed


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_the_ellipsoid_holds_the_state_and_isolates_a_large_fault(precision):
    study = zj.load_study("four-tank").replace(
        methods=["ellipsoid"], sampling="vertex", precision=precision
    )
    results = zj.run(study, trials=20)
    assert_sound(results)
    assert results.rate("ellipsoid") > 0.4
    if precision == "float64":
        trace = jax.tree.map(np.asarray, zj.replay(study, "ellipsoid", injected="pump-1").trace)
        offsets = trace.states - trace.estimates.center[:, 1]
        assert (
            np.linalg.norm(
                np.linalg.solve(trace.estimates.generators[:, 1], offsets[..., None]), axis=1
            ).max()
            <= 1
        )
