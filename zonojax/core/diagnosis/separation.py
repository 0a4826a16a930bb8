"""The outputs that each mode can give over a horizon, as functions of an open-loop input."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.horizon import Columns, stacked_outputs
from zonojax.core.diagnosis.problem import Problem
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.numerics.pytrees import require_values, stack
from zonojax.maths.sets.gauge import gauge_bounds
from zonojax.maths.sets.input_sets import Ball, InputSet
from zonojax.size_limits import check_limit


def input_box(inputs: InputSet) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The corners of the least box that holds an input set."""
    if isinstance(inputs, Ball):
        return np.asarray(inputs.center - inputs.radius), np.asarray(inputs.center + inputs.radius)
    return np.min(inputs.vertices, axis=0), np.max(inputs.vertices, axis=0)


class OutputSets(NamedTuple):
    """The zonotopes <offset + response u, [generators, segments diag(u)]>, for the stacked input u.

    `segments` holds the effects of uncertain actuator gains: for a pair, one block of each mode.
    """

    offset: Float[np.ndarray, "*pairs rows"]
    response: Float[np.ndarray, "*pairs rows inputs"]
    generators: Float[np.ndarray, "*pairs rows m"]
    segments: Float[np.ndarray, "*pairs rows blocks inputs"]

    def gauges(self, inputs: Float[np.ndarray, "steps n"]) -> Float[np.ndarray, " pairs"]:
        """A checked lower bound on each pair's gauge. Above 1, its two modes cannot be confused."""
        u = np.asarray(inputs, float).ravel()
        generators = np.concatenate(
            [self.generators, (self.segments * u).reshape(*self.offset.shape, -1)], axis=-1
        )
        return call_in_own_precision(_lower_bounds, generators, self.offset + self.response @ u)


@jax.jit
def _lower_bounds(generators: Any, points: Any) -> Any:
    return jax.vmap(lambda G, r: gauge_bounds(G, r, tolerance=1e-9).lower)(generators, points)


def _mode_outputs(problem: Problem, mode: int, horizon: int, first_output: bool) -> OutputSets:
    require_values("designing a separating input", problem)
    problem.models.require_linear("a separating input")
    problem.models.require_every_sample("a separating input")
    model = problem.model(mode).over_all_parameters()
    n, width, p = model.sizes
    A, B, g, s = model.A, model.B, model.actuator_gain, model.sensor_gain
    ends, rest = np.array(input_box(problem.admissible_inputs())), np.asarray(model.operating_input)
    largest_input = np.abs(ends).max(axis=0)
    largest_drive = model.largest_drive(ends).max(axis=0)
    # Columns: the offset, the response to each input, each input's segment, then the generators.
    inputs = (horizon + (model.D is not None)) * width
    state = np.hstack(
        [
            problem.initial_set.center[:, None],
            np.zeros((n, 2 * inputs)),
            problem.initial_set.generators,
        ]
    )
    weights = np.r_[1, np.tile(largest_input, 2 * inputs // width)]

    def reach(matrix: np.ndarray) -> np.ndarray:
        """A bound under every admissible input, for what intervals on the matrices multiply."""
        driven, unknown = np.split(np.abs(matrix), [len(weights)], axis=1)
        return driven @ weights + unknown.sum(axis=1)

    def box(radius: Any) -> np.ndarray:
        return np.diag(radius)[:, radius > 0]

    def instant(step: int, state: Columns) -> tuple[Columns, Columns]:
        now = slice(1 + step * width, 1 + (step + 1) * width)
        sensed = np.array(model.C.center @ state)
        sensed[:, 0] += model.bias
        if model.D is not None:
            sensed[:, now] += model.D.center
        on_output = model.output_box(reach(state), np.abs(ends - rest).max(axis=0), reach(sensed))
        noise: np.ndarray = np.hstack([model.noise.generators, box(np.zeros(p) + on_output)])
        output = np.hstack([s.center[:, None] * sensed, model.shared.generators[n:], noise])
        output[:, 0] += model.noise.center + model.shared.center[n:]
        if step < horizon:
            fresh: list[Any] = [
                model.shared.generators[:n],
                np.zeros((n, noise.shape[1])),
                model.disturbance.generators,
                box(np.zeros(n) + model.state_box(reach(state), largest_drive, largest_input)),
            ]
            state = np.hstack([A.center @ state, *fresh])
            state[:, 0] += model.disturbance.center + model.shared.center[:n]
            state[:, now] += B.center * g.center
            state[:, now.start + inputs : now.stop + inputs] += B.center * g.spread
        return output, state

    stacked = stacked_outputs(state, horizon + 1, instant)[0]
    stacked = stacked if first_output else stacked[model.sizes[2] :]
    offset, response, segments, generators = np.split(
        stacked, [1, 1 + inputs, 1 + 2 * inputs], axis=1
    )
    return OutputSets(offset[:, 0], response, generators, segments[:, None])


def pair_differences(problem: Problem, horizon: int, first_output: bool = True) -> OutputSets:
    """The difference of each two modes' output sets, which misses 0 if they are disjoint."""
    check_limit(
        "stacked outputs of a window",
        (horizon + 1) * problem.models.sizes[2],
        "Shorten the horizon.",
    )
    modes = [
        _mode_outputs(problem, mode, horizon, first_output) for mode in range(len(problem.names))
    ]
    columns = max(mode.generators.shape[1] for mode in modes)
    check_limit(
        "numbers in one trial's sets",
        len(modes) ** 2 * len(modes[0].offset) * columns,
        "Shorten the horizon.",
    )
    pairs = []
    for a, b in itertools.combinations(modes, 2):
        generators = np.hstack([a.generators, b.generators])
        generators = np.pad(generators, ((0, 0), (0, 2 * columns - generators.shape[1])))
        pairs.append(
            OutputSets(
                a.offset - b.offset,
                a.response - b.response,
                generators,
                np.hstack([a.segments, b.segments]),
            )
        )
    return stack(pairs)
