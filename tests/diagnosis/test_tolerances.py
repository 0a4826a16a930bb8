"""Constant unknown parameters in the window, against a simulator of their own.

ZONOJAX_RANDOM_PLANTS sets the number of logs of each kind.
"""

import dataclasses
import os

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_sound
from random_studies import study_of
from simulator import MODES, ROWS, Kind, RandomPlant

import zonojax as zj
from zonojax.core.systems.parameters import tolerances_of
from zonojax.maths.numerics.precision import float64_enabled, in_precision

COUNT = int(os.environ.get("ZONOJAX_RANDOM_PLANTS", 5))
QUICK = Kind(2, 1, 2, "tolerances tied ranges steady rest units feedthrough")
LONG = [
    Kind(2, 1, 2, "tolerances tied ranges steady rest units continuous early"),
    Kind(2, 2, 2, "tolerances tied ranges rest units continuous stiff profile missing"),
    Kind(2, 1, 1, "tolerances tied rest units scheduling feedthrough float32"),
    Kind(2, 2, 2, "tolerances tied rest units continuous delays rounded slow lossy"),
    Kind(2, 1, 2, "tolerances tied rest units equations feedthrough"),
    Kind(2, 1, 1, "tolerances tied rest equations continuous"),
]
KINDS = [QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in LONG)]
WINDOW = zj.Method(test=zj.WindowTest(30))
pytestmark = pytest.mark.filterwarnings("ignore:mode 'matrices' has its own")


@eqx.filter_jit
def observed(problem, inputs, outputs, parameters):
    options = zj.Options(exact_margins=False)
    trace = zj.observe(problem, WINDOW, inputs, outputs, parameters=parameters, options=options)
    return trace.alive, trace.banks.broken, trace.banks.tests.bounds


def in_a_log(true, study, mode):
    """The modes left at each row, the first faulty row, and whether the box holds the tie."""
    kind = true.kind
    plant, modes = study.plant_at(0), study.modes_at(0)
    late = not kind.has("early")
    problem = zj.Problem.of(plant, modes, steps=ROWS, max_generators=40, late_onset=late)
    log, first_faulty = true.simulate(mode)
    signals = [np.array([log[name] for name in log if name[0] == one]).T for one in "uyp"]
    signals[2] = signals[2] if kind.has("scheduling") else None
    precision = "float32" if kind.has("float32") else "float64"
    with float64_enabled(precision == "float64"):
        found = observed(
            *in_precision((dataclasses.replace(problem, truth=None), *signals), precision)
        )
    alive, broken, bounds = jax.device_get(found)
    assert not broken.any()
    names = [own.name for own in tolerances_of(plant, modes[0])]
    place = np.s_[:, MODES.index(mode), problem.models.sizes[0] + names.index("tie")]
    holds = np.all(abs(true.corners["tie"] - bounds.center[place]) <= bounds.radius[place])
    return alive, first_faulty, holds


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.features)
def test_the_true_mode_and_the_true_parameter_stay(kind):
    alarms = 0
    for seed in range(COUNT):
        mode = MODES[seed % len(MODES)]
        if mode == "healthy":  # Each plant with equations is a program of its own.
            true = RandomPlant(kind, seed)
            study = study_of(true)
        alive, first_faulty, holds = in_a_log(true, study, mode)
        assert alive[:, MODES.index(mode)].all() and alive[:first_faulty, 0].all(), seed
        assert holds, seed
        alarms += not alive[-1, 0]
    # A log of continuous equations is shorter than their time constants, and so tells less.
    is_short = kind.has("equations") and kind.has("continuous")
    assert alarms >= (0.4 if is_short else 0.6) * COUNT


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_no_trial_is_wrong_at_the_corners(time, precision, as_users_compile):
    kind = Kind(2, 1, 2, f"tolerances intervals tied ranges steady rest units {time}")
    true = RandomPlant(kind, 0)
    inputs = (true.u0 + true.random.normal(size=(20, 1))) * true.u_unit
    study = study_of(true, inputs=inputs, steps=20, onset=[0, 8], max_generators=40)
    results = zj.run(study, methods=["window"], sampling="vertex", trials=40, precision=precision)
    assert_sound(results)
    assert results.rate("window") > 0.5


@pytest.mark.slow
def test_a_margin_has_its_gradient_in_a_tolerance():
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.9])]

    @jax.jit
    def margin(pole):
        sets = {"disturbance": 0.01, "noise": 0.02, "initial_set": 0.1}
        plant = zj.Plant(zj.Interval(*pole), 1, 1, steady=True, **sets)
        problem = zj.Problem.of(plant, modes, steps=6, given_inputs=[1], max_generators=12)
        return zj.simulate(problem, WINDOW, jax.random.key(0), 1).margins[-1, 0]

    pole = np.array([0.8, 0.05])
    differences = [(margin(pole + step) - margin(pole - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert jax.grad(margin)(pole).tolist() == pytest.approx(np.array(differences), rel=1e-5)
