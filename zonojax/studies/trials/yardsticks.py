"""What a trial's bounds are held against. It is worked out on the host, and proves nothing."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.systems.model import Model
from zonojax.studies.trials.study import Scenario

# The rounding of a step, in units of the precision, by which a wide set weakens a window.
_ROUNDINGS = 16
# What intervals add is worked out for the largest signals, and so only this share of it counts.
_SHARE_OF_INTERVALS = 1 / 6


class Yardsticks(NamedTuple):
    """One cell's measures for the widths of the bounds on its outputs, in the outputs' units."""

    # About the width that the noise and the intervals alone would give, from a known state.
    floors: Float[Array | np.ndarray, "modes outputs"]
    # How far each output can vary over a nonlinear plant's domain.
    spans: Float[Array | np.ndarray, " outputs"] | None
    # The outputs at the centre of the initial set.
    start: Float[Array | np.ndarray, " outputs"]
    # What a unit of each state's width adds to the bounds of a window, and to those of a box.
    weights: Float[Array | np.ndarray, "modes outputs n"]
    slopes: Float[Array | np.ndarray, "modes outputs n"]

    @classmethod
    def of(cls, scenario: Scenario, precision: str) -> "Yardsticks":
        """Those of this cell. A mode that may start late has those of its cover."""
        problem = scenario.problem
        models = problem.covers or problem.models
        x, u = np.asarray(problem.initial_set.center), _largest_input(scenario)
        start: Float[Array | np.ndarray, " outputs"]
        with np.errstate(all="ignore"):
            seen, driven = _responses(models)
            of_state, of_output = _fresh_radii(models, np.abs(x) + driven @ u, u)
            if models.maps is None:
                start = models.C.center[0] @ x + models.bias[0]
                weights, spans = _window_weights(models, seen, precision), None
            else:
                start, moved, sensed = _by_parameters(problem, models, u)
                of_state, of_output = of_state + moved, of_output + sensed
                # A window's box is cut by each reading, so only the other states tell its worth.
                is_hidden = ~np.asarray(models.C.center).any(axis=1, keepdims=True)
                weights, spans = seen * is_hidden, _spans(models, u)
            floors = 2 * (_times(seen, of_state) + of_output)
        return cls(floors, spans, start, weights, np.abs(models.C.center))


def _times(matrices: Any, vectors: Any) -> Float[np.ndarray, "modes rows"]:
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def _largest_input(scenario: Scenario) -> Float[np.ndarray, " inputs"]:
    problem, bounds = scenario.problem, scenario.cost_model.bounds
    rows = [np.zeros(problem.models.sizes[1]), problem.given_inputs, problem.operating_input]
    rows += [] if bounds is None else [bounds.lower, bounds.upper]
    return np.abs(np.vstack([own for own in rows if own is not None])).max(axis=0)


def _responses(
    models: Model,
) -> tuple[Float[np.ndarray, "modes outputs n"], Float[np.ndarray, "modes n inputs"]]:
    """Σ |C Aᵏ| and Σ |Aᵏ B| over n steps, within which any effect shows that ever will."""
    A, C, B = (np.asarray(own.center) for own in (models.A, models.C, models.B))
    seen, driven = np.abs(C), np.abs(B)
    for _ in range(models.sizes[0] - 1):
        C, B = C @ A, A @ B
        seen, driven = seen + np.abs(C), driven + np.abs(B)
    return np.asarray(models.sensor_gain.magnitude)[..., None] * seen, driven


def _output_spread(models: Model) -> Float[np.ndarray, "modes outputs n"]:
    gain, C = models.sensor_gain, models.C
    return np.asarray(gain.magnitude[..., None] * C.spread + gain.spread[..., None] * C.magnitude)


def _window_weights(
    models: Model, seen: Float[np.ndarray, "modes outputs n"], precision: str
) -> Float[np.ndarray, "modes outputs n"]:
    """A linear plant's window is exact, but for what the intervals make of the states' widths."""
    if models.tolerances is not None:  # Its own box then shows what it knows.
        return seen
    rounding = _ROUNDINGS * np.finfo(precision).eps * np.abs(models.A.center)
    return np.asarray(seen @ (models.A.spread + rounding) + _output_spread(models))


def _fresh_radii(
    models: Model, x: Float[np.ndarray, "modes n"], u: Float[np.ndarray, " inputs"]
) -> tuple[Float[np.ndarray, "modes n"], Float[np.ndarray, "modes outputs"]]:
    """About what one step adds to the state and to the output, for these sizes of x and u."""
    n = models.sizes[0]
    shared, disturbance, noise = (
        np.abs(own.generators).sum(axis=-1)
        for own in (models.shared, models.disturbance, models.noise)
    )
    by_input = models.B.spread + models.B.magnitude * models.actuator_gain.spread[:, None]
    moved = _times(models.A.spread, x) + by_input @ u
    sensed = _times(_output_spread(models), x) + models.sensor_gain.spread * np.abs(models.bias)
    sensed += 0 if models.D is None else models.D.spread @ u
    of_state = shared[:, :n] + disturbance + _SHARE_OF_INTERVALS * moved
    return of_state, shared[:, n:] + noise + _SHARE_OF_INTERVALS * sensed


def _around(tape: Any, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tape's value, and the sum of its ranges when each entry in turn moves by ± its step."""
    values = tape(point[:, None] + np.c_[0 * steps, np.diag(steps), -np.diag(steps)], True)
    changes = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0)
    ahead, behind = np.split(changes, 2, axis=1)
    return values[:, 0], np.ptp([ahead, behind, 0 * ahead], axis=0).sum(axis=1)


def _by_parameters(
    problem: Problem, models: Model, u: Float[np.ndarray, " inputs"]
) -> tuple[np.ndarray, Float[np.ndarray, "modes n"], Float[np.ndarray, "modes outputs"]]:
    """At the start: the outputs, and the radii that the parameters give the state and them."""
    maps: Any = models.maps
    known = np.r_[problem.initial_set.center[: maps.size.shape[1]], u]
    starts, moved, sensed = [], [], []
    for center, radius in maps.parameters:
        point, steps = np.r_[known, center], np.r_[0 * known, radius]
        start, spread = _around(maps.sensing, point, steps)
        starts.append(start)
        sensed.append(spread / 2)
        moved.append(_around(maps.moving, point, steps)[1] / 2)
    step = 1 if maps.sample_time is None else maps.sample_time[0]
    lines = models.sizes[0] - maps.size.shape[1]
    return starts[0], step * np.pad(moved, ((0, 0), (0, lines))), np.array(sensed)


def _spans(models: Model, u: Float[np.ndarray, " inputs"]) -> Float[np.ndarray, " outputs"] | None:
    maps: Any = models.maps
    if maps.domain is None:
        return None
    (lower, upper), others = maps.domain[0], np.r_[u, maps.parameters[0, 0]]
    middle, steps = np.r_[(lower + upper) / 2, others], np.r_[(upper - lower) / 2, 0 * others]
    spans = _around(maps.sensing, middle, steps)[1]
    return np.where(spans > 0, spans, np.inf)
