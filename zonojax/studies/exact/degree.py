"""The excluding degree of one mode, and the total degree of a bank, as exact fractions."""

import numpy as np

from zonojax.maths.sets.input_sets import Ball, InputSet
from zonojax.studies.exact.fractional import Fraction, affine
from zonojax.studies.exact.observer import Equation, Equations, Matrix, Set, Step, Vector


def residual_fraction(
    step: Step, ahead: Equation, next_output: Vector, margin: float | None
) -> Fraction:
    """The next degree over the gain's entries, by row, with |A - LC|²_F <= 1 - margin."""

    def predicted(entries: Vector) -> Set:
        return ahead.image(step.corrected(entries.reshape(step.C.T.shape)))

    size = step.C.size
    balls = []
    if margin is not None:
        balls.append(
            affine(lambda entries: step.A - entries.reshape(step.C.T.shape) @ step.C, size)
            / np.sqrt(1 - margin)
        )
    return Fraction(
        affine(lambda e: next_output - predicted(e).center, size),
        affine(lambda e: predicted(e).generators, size),
        balls,
    )


def total_fraction(
    equations: list[Equations],
    estimates: list[Set],
    open_loop: list[Set],
    output: Vector,
    weights: Vector,
    widening: float,
    margin: float | None,
    inputs: InputSet | None,
) -> Fraction:
    """The total degree over each mode's gain, row by row, and then the input."""
    (outputs, n), width = equations[0].sensing.shape, equations[0].driving.shape[1]
    size = len(equations) * n * outputs + width

    def gain(point: Vector, mode: int) -> Matrix:
        return point[:-width].reshape(-1, n, outputs)[mode]

    def difference(point: Vector, mode: int) -> Set:
        """The open-loop set less the observer's, with the widened fault's effect."""
        own, u, L = equations[mode], point[-width:], gain(point, mode)
        sense = own.measurement(estimates[mode], 0 * u)
        A = own.center["A"]
        g = own.model.actuator_gain
        faulty = (g.center != 1) | (g.spread > 0)
        shifts = own.center["B"] * (faulty * widening * g.magnitude / 2 * u)
        closed = A - L @ sense.matrix
        free, correction = A @ open_loop[mode].center, L @ (output - sense.offset)
        center = free - closed @ estimates[mode].center - correction
        blocks = [
            A @ open_loop[mode].generators,
            closed @ estimates[mode].generators,
            L @ sense.shared,
            L @ sense.own,
            shifts,
        ]
        return Set(center + shifts.sum(axis=1), np.hstack(blocks))

    def weighted(field: int) -> Matrix:
        def stacked(point: Vector) -> Vector:
            return np.concatenate(
                [np.sqrt(w) * difference(point, i)[field].ravel() for i, w in enumerate(weights)]
            )

        return affine(stacked, size)

    balls, vertices = [], None
    for mode, own in enumerate(equations if margin is not None else []):

        def closed_loop(point: Vector, mode: int = mode, own: Equations = own) -> np.ndarray:
            return own.center["A"] - gain(point, mode) @ own.sensing

        balls.append(affine(closed_loop, size) / np.sqrt(1 - (margin or 0)))
    if inputs is not None:
        balls.append(affine(lambda point: (point[-width:] - inputs.center) / inputs.radius, size))
        vertices = None if isinstance(inputs, Ball) else np.asarray(inputs.vertices)
    return Fraction(weighted(0), weighted(1), balls, vertices)
