"""The true mode is never excluded: vertex noise, every kind of mode, and numbers that go wrong."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAMPLES, assert_sound, box, unit_plant
from hypothesis import given, settings
from hypothesis import strategies as st

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.studies.trials.replay import trace_trials

EVERY_FAULT = zj.load_study(SAMPLES / "every-fault.toml")
OBSERVERS = [
    "kalman",
    "two-speed",
    "current",
    "strips",
    "interval",
    "trajectory",
    "unknown-input",
    "detection",
]


@pytest.mark.parametrize(
    ("method", "precision"),
    [("exclusion-norm", "float64"), ("exclusion-radius", "float32"), ("window:3", "float32")],
)
def test_every_kind_of_mode(method, precision):
    results = zj.run(EVERY_FAULT, methods=[method], precision=precision)
    assert_sound(results)
    assert results.rate(method) > 0.9


@pytest.mark.parametrize("method", ["aafd", "window:2", "unknown-input"])
@pytest.mark.slow
def test_a_fault_that_starts_at_a_random_step_is_still_isolated(method):
    results = zj.run(EVERY_FAULT, methods=[method], onset=[1, 8], steps=16, trials=60)
    assert_sound(results)
    assert results.rate(method, "sensor") > 0.5
    assert set(results.trials().onset) == set(range(1, 9))


@pytest.mark.slow
def test_feedthrough_on_a_time_varying_plant():
    scheduling = zj.Scheduling(
        [0], [1], A=[0.2 * np.eye(2)], D=[0.3 * np.eye(2)], values=[[0], [1], [0.5]]
    )
    plant = dataclasses.replace(
        EVERY_FAULT.plant_at(0), D=[[0.5, 0], [0.2, 0.3]], scheduling=scheduling
    )
    study = EVERY_FAULT.replace(
        plant=plant, modes=EVERY_FAULT.modes_at(0)[:3], inject=["healthy", "actuators", "sensor"]
    )
    assert zj.verify(
        study, methods=["kalman"], inputs=np.sin(np.arange(18).reshape(9, 2)), trials=20
    ).passed
    assert_sound(zj.run(study, methods=["aafd"]))


def traced(study, method, count):
    batch = study_and_batches(study, {"methods": [method]})[1][method]
    return trace_trials(batch, 0, 0, np.arange(count))


@pytest.mark.parametrize("method", OBSERVERS)
@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_an_observer_keeps_the_state_in_10000_runs_and_stays_bounded_for_10000_steps(method):
    plant = unit_plant(
        zj.Interval([[0.7, 0.4], [-0.4, 0.7]], 0.01),
        np.eye(2),
        [[1, 0], [0.5, 1]],
        0.05 * np.eye(2),
        0.1 * np.eye(2),
    )
    study = zj.Study(plant, steps=12, inputs=[1, -1], stop="alarm", sampling="vertex")
    trace = traced(study, method, 10_000)
    assert trace.alive.all()
    generators = trace.estimates.generators[:, :, 0]
    offsets = trace.states - trace.estimates.center[:, :, 0]
    # In the plane, a point is inside just if it is so along the normal of every generator.
    outside = jax.jit(lambda G, r: jax.lax.map(lambda a: jax.vmap(beyond_an_edge)(*a), (G, r)))(
        generators, offsets
    )
    assert not outside.any()
    radii = traced(study.replace(steps=10_000), method, 1).estimates.radius
    assert radii[0, -1000:].max() < 1.5 * radii[0, 50:1000].max() < 5


def beyond_an_edge(generators, offset):
    normals = generators[::-1].T * jnp.array([1, -1])
    return (
        jnp.abs(normals @ offset) > jnp.abs(normals @ generators).sum(axis=1) * (1 + 1e-13)
    ).any()


class WildGain(zj.AbstractGainRule):
    # A user's part is traced twice more in every run, to see whether it has been edited.
    __module__ = "zonojax.tests"
    size: np.ndarray

    def __call__(self, forecast):
        return self.size * jnp.sin(1e3 * jnp.outer(forecast.state.center, forecast.innovation) + 1)


@settings(max_examples=25)
@given(
    st.integers(0, 2**31),
    st.sampled_from([0, 1, 1e3]),
    st.sampled_from([0, 1e-6, 0.1]),
    st.sampled_from([1, 1e4]),
)
def test_any_gain_on_any_plant_is_sound_in_float32(seed, gain, noise, offset):
    """Noise-free outputs put every measurement on the boundary, where rounding decides."""
    A, B, C = np.random.default_rng(seed).normal(size=(3, 2, 2))
    sets = {
        "disturbance": box([noise, 0], [offset, 0]),
        "noise": box([0, noise]),
        "initial_set": box([noise, noise], [offset, 1]),
    }
    study = zj.Study(
        zj.Plant(A / 2, B, C, **sets),
        steps=4,
        trials=64,
        inputs=[offset, 1],
        stop="alarm",
        sampling="vertex",
        max_generators=6,
    )
    methods = {"wild": zj.Method(zj.Predictor(WildGain(np.array(gain, float)))), "window": "window"}
    assert_sound(zj.run(study, methods=methods, precision="float32", seed=seed, progress=False))


def test_a_breakdown_is_counted_as_one_and_excludes_nothing():
    study = EVERY_FAULT.replace(
        methods={"nan": zj.Method(zj.Predictor(WildGain(np.array(np.nan))))}, trials=70
    )
    counts = zj.run(study).counts
    assert (counts["failed"] == 70).all()
    assert counts["wrong"].sum() == counts["isolated"].sum() == counts["detected"].sum() == 0
