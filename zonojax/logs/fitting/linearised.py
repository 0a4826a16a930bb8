"""A nonlinear plant's track through a log, along which calibration takes it as linear."""

import numpy as np
from jaxtyping import ArrayLike, Float

from zonojax.core.systems.equations import differences
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal, kalman_step
from zonojax.errors import InputError
from zonojax.logs.fitting.bounds_lp import Track
from zonojax.logs.reading.log import Samples
from zonojax.maths.sets.zonotope import Zonotope


def _at_row(model: Model, samples: Samples, row: int, x: np.ndarray) -> tuple:
    """The next state, the output's error, their slopes by the state, and the next state's slope
    by what the signals add.
    """
    maps = model.maps
    assert maps is not None
    n = len(x)
    steps = 1e-6 * (np.abs(x) + 0.01 * maps.size)

    def inputs(columns: np.ndarray, gain: ArrayLike) -> np.ndarray:
        return np.tile((gain * samples.inputs[row])[:, None], columns.shape[1])

    def moving(at: np.ndarray) -> np.ndarray:
        return np.asarray(maps.moved(at[:n], inputs(at, model.actuator_gain.center), at[n:]))

    added = model.disturbance.center + model.shared.center[:n]
    moved, slopes = differences(moving, np.r_[x, added], np.r_[steps, steps])
    seen, C = differences(lambda at: maps.at(maps.sensing, at, inputs(at, 1)), x, steps)
    gain = np.asarray(model.sensor_gain.center)
    seen = gain * seen + np.asarray(model.noise.center) + np.asarray(model.shared.center[n:])
    if not np.isfinite(moved.sum() + seen.sum()):
        raise InputError(
            f"the equations cannot follow the log at sample {row}. Check them, and initial_set."
        )
    C = gain[:, None] * C
    return moved, samples.outputs[row] - seen, slopes[:, :n], C, slopes[:, n:]


def track_through(model: Model, samples: Samples, states: Float[np.ndarray, "rows n"]) -> Track:
    """The track that has these states."""
    rows = [_at_row(model, samples, row, x) for row, x in enumerate(states)]
    moved, innovations, *slopes = map(np.array, zip(*rows))
    return Track(states, innovations, np.roll(states, -1, axis=0) - moved, samples, tuple(slopes))


def filtered_track(model: Model, start: Zonotope, samples: Samples, noise: Nominal) -> Track:
    """The extended Kalman filter's, for noise that enters by the E and F of `noise`."""
    x, P = np.asarray(start.center), np.asarray(start.generators @ start.generators.T)
    states = np.empty((len(samples.outputs), len(x)))
    for row, seen in enumerate(~np.isnan(samples.outputs)[..., None]):
        states[row] = x
        moved, innovation, A, C, _ = _at_row(model, samples, row, x)
        gain, P = kalman_step(A, seen * C, noise.E, seen * noise.F, P)
        x = moved + gain @ np.nan_to_num(innovation)
    return track_through(model, samples, states)
