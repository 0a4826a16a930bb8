"""A nonlinear plant's track through a log, along which calibration takes it as linear."""

from typing import Any

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.gains.steady import Nominal, kalman_step
from zonojax.logs.explanation import Track
from zonojax.logs.log import Samples
from zonojax.sets.zonotope import Zonotope


def _at_row(model: Any, samples: Samples, row: int, x: np.ndarray) -> tuple:
    """The next state, the output's error, and their slopes by the state."""
    maps, u, n = model.maps, samples.inputs[row], len(x)
    steps = 1e-6 * np.r_[np.abs(x) + 1e-10 * maps.limit, np.abs(u) + 1]
    moved, A = maps.linearised(maps.moving, x, model.actuator_gain.center * u, steps)
    seen, C = maps.linearised(maps.sensing, x, u, steps)
    moved = moved + model.disturbance.center + model.shared.center[:n]
    seen = model.sensor_gain.center * seen + model.noise.center + model.shared.center[n:]
    if not np.isfinite(moved.sum() + seen.sum()):
        raise InputError(
            f"the equations cannot follow the log at sample {row}. Check them, and initial_set."
        )
    return (
        moved,
        samples.outputs[row] - seen,
        A[:, :n],
        model.sensor_gain.center[:, None] * C[:, :n],
    )


def track_through(model: Any, samples: Samples, states: Float[np.ndarray, "rows n"]) -> Track:
    """The track that has these states."""
    rows = [_at_row(model, samples, row, x) for row, x in enumerate(states)]
    moved, innovations, A, C = map(np.array, zip(*rows))
    return Track(states, innovations, np.roll(states, -1, axis=0) - moved, samples, (A, C))


def filtered_track(model: Any, start: Zonotope, samples: Samples, noise: Nominal) -> Track:
    """The extended Kalman filter's, for noise that enters by the E and F of `noise`."""
    x, P = np.asarray(start.center), np.asarray(start.generators @ start.generators.T)
    states = np.empty((len(samples.outputs), len(x)))
    for row, seen in enumerate(~np.isnan(samples.outputs)[..., None]):
        states[row] = x
        moved, innovation, A, C = _at_row(model, samples, row, x)
        gain, P = kalman_step(A, seen * C, noise.E, seen * noise.F, P)
        x = moved + gain @ np.nan_to_num(innovation)
    return track_through(model, samples, states)
