"""The linear programme for the least bounds with which a model explains a stretch of a log."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.errors import InfeasibleError, InputError
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.numerics.highs import solution_of
from zonojax.maths.sets.zonotope import Zonotope


class Track(NamedTuple):
    """A plain observer's run over the log. The programme's states are errors from it, and so small.

    Attributes:
        states, innovations, corrections: its estimate, its output's error and its correction.
        samples: the log.
        slopes: for a nonlinear plant, A, C and what the step makes of the signals, at each row.
    """

    states: Float[np.ndarray, "rows n"]
    innovations: Float[np.ndarray, "rows outputs"]
    corrections: Float[np.ndarray, "rows n"]
    samples: Samples
    slopes: tuple[np.ndarray, ...] | None = None

    @classmethod
    def of(cls, model: Model, start: Zonotope, samples: Samples, gain: Matrix) -> "Track":
        """The run of the observer with this gain."""
        with np.errstate(all="ignore"):
            run = Prediction(model, samples, Box.around(start), gain)
        if not np.abs(run.states).max() < 1e100:
            raise InputError(
                "the model runs away where the log has no measurements. Split it there."
            )
        return cls(run.states, samples.outputs - run.outputs, run.errors @ gain.T, samples)


class Programme:
    """Finds the least multiples of the columns of the plant's E and F that explain the log.

    The model's intervals and its other signals are used first, within their own bounds.
    """

    def __init__(self, model: Model, plant: Nominal, track: Track) -> None:
        self.model, self.plant, self.track = model, plant, track
        # What the intervals on A and C multiply. Each solve improves it for the next.
        self.states = track.states.copy()
        self._units = plant.scales()

    def _allowances(self, rows: slice) -> tuple[Matrix, Float[np.ndarray, "rows columns"]]:
        """The columns by which all that is already bounded enters, and its bounds at each row."""
        model, samples = self.model, self.track.samples
        n, _, outputs = model.sizes
        u, x, input_radius = samples.inputs[rows], self.states[rows], samples.input_radius[rows]
        leeway = model.leeway(np.abs(u), input_radius)
        drive = model.largest_drive(u, input_radius)
        in_state = 0 * x + model.state_box(np.abs(x), drive, np.abs(u) + input_radius)
        direct = model.bias + (0 if model.D is None else u @ model.D.center.T)
        sensed = np.abs(x @ model.C.center.T + direct)
        deviation = np.abs(u - np.asarray(model.operating_input))
        in_output = 0 * sensed + model.output_box(np.abs(x), deviation, sensed)
        if model.channels is not None and model.channels.is_rounded:
            in_output += model.noise.generators[:, -outputs:].sum(axis=1)
        actuators = np.pad(model.B.center, ((0, outputs), (0, 0)))
        columns = np.hstack([actuators, np.eye(n + outputs), model.shared.generators])
        shared = np.ones((len(u), model.shared.generators.shape[1]))
        bounds = np.hstack([leeway, in_state, in_output, shared])
        largest = bounds.max(axis=0)
        return (columns * largest)[:, largest > 0], bounds[:, largest > 0] / largest[largest > 0]

    def solve(
        self, rows: slice, costs: np.ndarray, least: np.ndarray, start: Zonotope | None
    ) -> tuple[np.ndarray, int]:
        """The cheapest multiples, from `least` up, and the row that weighs most on them.

        With no `start`, the first state is free.
        """
        from scipy import sparse

        eye, kron, (x_unit, y_unit) = sparse.eye, sparse.kron, self._units
        A, _, C, E, F = self.plant.rescaled(x_unit, y_unit)
        known, limits = self._allowances(rows)
        known = known / np.r_[x_unit, y_unit][:, None]
        count, (n, width) = len(limits), E.shape
        innovations = (self.track.innovations[rows] / y_unit).ravel()
        seen = ~np.isnan(innovations)
        origin = np.eye(n) if start is None else np.asarray(start.generators) / x_unit[:, None]
        present, following = eye(count - 1, count), eye(count - 1, count, 1)
        each_A, each_C = kron(eye(count), A), kron(eye(count), C)
        passed_on = eye(count * n)
        if self.track.slopes is not None:
            units = zip(self.track.slopes, (x_unit, y_unit, x_unit))
            each_A, each_C, passed_on = (
                sparse.block_diag(m[rows] * x_unit / u[:, None]) for m, u in units
            )
        # Unknowns: the errors, each step's disturbance and noise, its other signals, the first
        # error's coefficients, and the multiples.
        moving = [
            kron(following, eye(n)) - kron(present, eye(n)) @ each_A,
            -kron(present, eye(n)) @ passed_on @ kron(eye(count), E),
            -kron(present, known[:n]),
            None,
        ]
        sensing = [each_C, kron(eye(count), F), kron(eye(count), known[n:])]
        sensing = [part.tocsr()[seen] for part in sensing]
        equations = sparse.bmat(
            [moving, [*sensing, None], [eye(n, count * n), None, None, -origin]]
        )
        equations.resize(equations.shape[0], equations.shape[1] + width)
        corrections = self.track.corrections[rows][:-1] / x_unit
        away = np.zeros(n) if start is None else start.center - self.track.states[0]
        sides = np.r_[-corrections.ravel(), innovations[seen], away / x_unit]
        total = equations.shape[1]
        signals = eye(count * width, total, count * n)
        multiples = kron(np.ones((count, 1)), eye(width, total, total - width))
        at_start = np.full(origin.shape[1], np.inf if start is None else 1)
        upper = np.r_[np.full(count * (n + width), np.inf), limits.ravel(), at_start]
        solution = solution_of(
            np.r_[np.zeros(total - width), costs / (costs.max() or 1) + 1e-6],
            A_ub=sparse.vstack([signals - multiples, -signals - multiples]),
            b_ub=np.zeros(2 * count * width),
            A_eq=equations,
            b_eq=sides,
            bounds=np.c_[np.r_[-upper, least], np.r_[upper, np.full(width, np.inf)]],
        )
        if solution is None:
            raise InfeasibleError(
                "no bounds explain the log. "
                "Widen initial_set, or let E and F reach every state and output."
            )
        found, prices = solution.x, np.zeros(len(seen))
        prices[seen] = np.abs(solution.eqlin.marginals[(count - 1) * n :][: seen.sum()])
        weights = (prices * np.abs(np.nan_to_num(innovations))).reshape(count, -1).sum(axis=1)
        self.states[rows] = self.track.states[rows] + found[: count * n].reshape(count, n) * x_unit
        return found[-width:], (rows.start or 0) + int(weights.argmax())
