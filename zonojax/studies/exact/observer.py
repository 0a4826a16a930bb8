"""One mode's observer in plain NumPy, with sets that grow and shrink as they need to."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.model import Model
from zonojax.studies.exact.linear import exact_gauge

Matrix = Float[np.ndarray, "_ _"]
Vector = Float[np.ndarray, " _"]


class Set(NamedTuple):
    """A zonotope."""

    center: Vector
    generators: Matrix

    def reduced(self, count: int) -> "Set":
        """The longest generators, and a box around the rest."""
        n, m = self.generators.shape
        if m <= count:
            return self
        ordered = self.generators[:, np.argsort(-(self.generators**2).sum(axis=0), kind="stable")]
        box = np.diag(np.abs(ordered[:, count - n :]).sum(axis=1))
        return Set(self.center, np.hstack([ordered[:, : count - n], box]))


class Equation(NamedTuple):
    """`matrix x + offset`, plus generators that both equations share, plus its own."""

    matrix: Matrix
    offset: Vector
    shared: Matrix
    own: Matrix

    def image(self, states: Set) -> Set:
        """The set that `states` maps to."""
        return Set(
            self.matrix @ states.center + self.offset,
            np.hstack([self.matrix @ states.generators, self.shared, self.own]),
        )


class Equations:
    """A model's two equations, at given scheduling parameters."""

    def __init__(self, model: Model, parameters: Vector | None = None) -> None:
        self.model: Any = model
        self.center, self.radius = {}, {}
        for name in "ABCD":
            interval, terms = getattr(model, name), getattr(model.scheduling, name, None)
            if interval is not None:
                self.center[name], self.radius[name] = interval.center, interval.radius
            if terms is not None and model.scheduling is not None:
                self.center[name] = interval.center + np.tensordot(parameters, terms, 1)  # type: ignore[arg-type]
                by_error = np.tensordot(model.scheduling.error, np.abs(terms), 1)
                self.radius[name] = interval.spread + by_error
        self.n, self.rest = len(self.center["A"]), self.model.operating_input
        self.drift = model.disturbance.center - (self.center["B"] - model.B.center) @ self.rest
        self.bias = model.bias
        if model.D is not None:
            self.bias = model.bias - (self.center["D"] - model.D.center) @ self.rest
        self.driving = self.center["B"] * model.actuator_gain.center
        self.sensing = model.sensor_gain.center[:, None] * self.center["C"]

    def transition(self, states: Set, u: Vector, fault_box: bool = False) -> Equation:
        """The state equation for a state in `states`."""
        model, radius, gain = self.model, self.radius, self.model.actuator_gain
        own = [model.disturbance.generators]
        if gain.radius is not None and gain.radius.any():
            segments = self.center["B"] * (gain.radius * u)
            own.append(np.diag(np.abs(segments).sum(axis=1)) if fault_box else segments)
        drive = np.abs(gain.center * u - self.rest) + gain.spread * np.abs(u)
        box = 0 if radius["B"] is None else radius["B"] @ drive
        if model.input_spread is not None:
            box = box + model.input_spread @ np.abs(u)
        if radius["A"] is not None:
            own.append(np.diag(radius["A"] @ np.abs(states.generators).sum(axis=1)))
            box = box + radius["A"] @ np.abs(states.center)
        if np.ndim(box):
            own.append(np.diag(box))
        offset = self.driving @ u + self.drift + model.shared.center[: self.n]
        return Equation(self.center["A"], offset, model.shared.generators[: self.n], np.hstack(own))

    def measurement(self, states: Set, u: Vector) -> Equation:
        """The output equation for a state in `states`."""
        model, radius, gain = self.model, self.radius, self.model.sensor_gain
        direct = self.bias + (self.center["D"] @ u if "D" in self.center else 0)
        own, box = [model.noise.generators], 0
        if radius["C"] is not None:
            own.append(
                np.diag(gain.magnitude * (radius["C"] @ np.abs(states.generators).sum(axis=1)))
            )
            box = gain.magnitude * (radius["C"] @ np.abs(states.center))
        if radius.get("D") is not None:
            box = box + gain.magnitude * (radius["D"] @ np.abs(u - self.rest))
        if gain.radius is not None:
            C = self.center["C"]
            spread = np.abs(C @ states.generators).sum(axis=1)
            box = box + gain.radius * (np.abs(C @ states.center + direct) + spread)
        if np.ndim(box):
            own.append(np.diag(box))
        offset = gain.center * direct + model.noise.center + model.shared.center[self.n :]
        return Equation(self.sensing, offset, model.shared.generators[self.n :], np.hstack(own))


class Step:
    """The next state and the present output over common unknowns, from a set around the state."""

    def __init__(
        self, equations: Equations, states: Set, u: Vector, y: Vector, fault_box: bool = False
    ) -> None:
        move, sense = equations.transition(states, u, fault_box), equations.measurement(states, u)
        H, n, outputs = states.generators, len(states.center), len(y)
        self.A, self.C = move.matrix, sense.matrix
        self.center = self.A @ states.center + move.offset
        self.innovation = y - self.C @ states.center - sense.offset
        self.X = np.hstack([self.A @ H, move.shared, np.zeros((n, sense.own.shape[1])), move.own])
        self.Y = np.hstack(
            [self.C @ H, sense.shared, sense.own, np.zeros((outputs, move.own.shape[1]))]
        )

    def kalman_gain(self) -> Matrix:
        """The gain of least F-radius."""
        try:
            return np.linalg.solve(self.Y @ self.Y.T, self.Y @ self.X.T).T
        except np.linalg.LinAlgError:
            return self.X @ np.linalg.pinv(self.Y)

    def corrected(self, gain: Matrix) -> Set:
        """The next state set."""
        return Set(self.center + gain @ self.innovation, self.X - gain @ self.Y)

    def pair(self, ahead: Equation, next_output: Vector) -> Set:
        """The measured pair of outputs less the centre of their set, and the set's generators."""
        predicted = ahead.image(Set(self.center, self.X))
        generators = np.zeros((2 * len(self.Y), predicted.generators.shape[1]))
        generators[: len(self.Y), : self.Y.shape[1]] = self.Y
        generators[len(self.Y) :] = predicted.generators
        return Set(np.concatenate([self.innovation, next_output - predicted.center]), generators)

    def exclusion_gain(self, direction: Vector, next_C: Matrix, least_norm: bool) -> Matrix:
        """The gain that attains the pair's direction, with the least F-radius or the least norm."""
        row, a = -direction[: len(self.Y)], direction[len(self.Y) :] @ next_C
        if np.abs(a @ self.X).sum() <= 1e-7 * np.abs(row @ self.Y).sum():
            return self.kalman_gain()
        base = self._least_norm_base(a, row) if least_norm else self.kalman_gain()
        return base + np.outer(a, row - a @ base) / (a @ a)

    def _least_norm_base(self, a: Vector, row: Vector) -> Matrix:
        """Fill the free block of A - LC as Davis, Kahan and Weinberger do."""
        A, C = self.A, self.C
        if C.shape == A.shape and np.linalg.det(C) != 0:
            return np.linalg.solve(C.T, A.T).T
        inverse, length = np.linalg.pinv(C), np.linalg.norm(a)
        seen, top = inverse @ C, (a @ A - row @ C) / length
        unseen = A - A @ seen
        corner, side = top - top @ seen, unseen - np.outer(a, a @ unseen) / length**2
        least = max(np.linalg.norm(top), np.linalg.norm(unseen, 2))
        room = max(least**2 - corner @ corner, 1e-300)
        return (A + np.outer(side @ corner, top @ seen) / room) @ inverse


def output_gauge(equation: Equation, states: Set, y: Vector) -> float:
    """The gauge of the output in its predicted set."""
    predicted = equation.image(states)
    return exact_gauge(predicted.generators, y - predicted.center)[0]


def window_gauge(
    start: Set, moves: list[Equation], senses: list[Equation], outputs: list[Vector]
) -> float:
    """The gauge of consecutive outputs in their joint set, from a set around the first state."""
    center, H = start
    blocks, offsets = [], []
    for index, (sense, y) in enumerate(zip(senses, outputs)):
        blocks.append(np.hstack([sense.matrix @ H, sense.shared, sense.own]))
        offsets.append(y - sense.matrix @ center - sense.offset)
        if index < len(moves):
            move = moves[index]
            center = move.matrix @ center + move.offset
            H = np.hstack(
                [move.matrix @ H, move.shared, np.zeros((len(H), sense.own.shape[1])), move.own]
            )
    rows = len(outputs[0])
    stacked = np.zeros((rows * len(blocks), blocks[-1].shape[1]))
    for index, block in enumerate(blocks):
        stacked[index * rows : (index + 1) * rows, : block.shape[1]] = block
    return exact_gauge(stacked, np.concatenate(offsets))[0]
