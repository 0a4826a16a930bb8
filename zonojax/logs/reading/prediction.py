"""A linear predictor's errors over a stretch of a log, and what unknown signals add to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Matrix, Nominal, kalman_step
from zonojax.core.systems.plant import Means
from zonojax.logs.reading.log import Samples
from zonojax.maths.relations.means import running_sums
from zonojax.maths.sets.zonotope import Zonotope

# Relative to the outputs, this covers the rounding of the few thousand terms of an error's mean.
ROUNDING = 1e-9


class Box(NamedTuple):
    """A box that holds the state."""

    center: Float[np.ndarray, " n"]
    radius: Float[np.ndarray, " n"]

    @classmethod
    def around(cls, states: Zonotope) -> "Box":
        """The interval hull of a set."""
        return cls(np.asarray(states.center), np.asarray(states.radius))


class Impulses(NamedTuple):
    """Unknowns in [-1, 1], each of which enters the next state and the output at one row."""

    rows: Int[np.ndarray, " count"]
    into_state: Float[np.ndarray, "count n"]
    into_output: Float[np.ndarray, "count outputs"]

    @classmethod
    def at_every_row(cls, count: int, into_state: Matrix, into_output: Matrix) -> "Impulses":
        """One for each of the matrices' columns, at each of the first `count` rows."""
        rows = np.repeat(np.arange(count), into_state.shape[1])
        return cls(rows, np.tile(into_state.T, (count, 1)), np.tile(into_output.T, (count, 1)))


def _reach_of_means(
    added: Float[np.ndarray, "rows outputs count"], lengths: Sequence[int]
) -> np.ndarray:
    """How far unknowns in [-1, 1], which add this to the errors, can move their `moving_means`."""
    sums, reach = running_sums(added), np.zeros((len(lengths), *added.shape[:2]))
    work, ones = np.empty_like(added), np.ones(added.shape[2])
    for found, length in zip(reach, lengths):
        totals = np.subtract(sums[length:], sums[:-length], out=work[length - 1 :])
        found[length - 1 :] = np.abs(totals, out=totals) @ ones / length
    return reach


class Prediction:
    """The run of a predictor for the centre of a model. Missing outputs make no correction.

    With no `gain` it is the Kalman filter, step by step from the `start`.
    """

    def __init__(self, model: Model, samples: Samples, start: Box, gain: Matrix | None) -> None:
        self.plant, self.samples, self.start = Nominal.of(model), samples, start
        (A, B, C, _, _), n = self.plant, len(start.center)
        self.measured: Bool[np.ndarray, "rows outputs"] = ~np.isnan(samples.outputs)
        self.gains = self._kalman_gains() if gain is None else gain * self.measured[:, None]
        self._closed = A - self.gains @ C
        direct = model.bias + (0 if model.D is None else samples.inputs @ model.D.center.T)
        self.noise_center = np.asarray(model.noise.center + model.shared.center[n:])
        offsets = np.asarray(model.sensor_gain.center * direct + self.noise_center)
        outputs = np.nan_to_num(samples.outputs - offsets)
        drives = samples.inputs @ B.T + model.disturbance.center + model.shared.center[:n]
        drives = np.asarray(drives + np.einsum("kij,kj->ki", self.gains, outputs))
        self.states, x = np.empty((len(drives), n)), start.center
        for row, (closed, drive) in enumerate(zip(self._closed, drives)):
            self.states[row], x = x, closed @ x + drive
        self.outputs = self.states @ C.T + offsets
        self.errors = np.where(self.measured, samples.outputs - self.outputs, 0)
        self.output_size = np.abs(outputs).max(axis=0) + np.abs(self.outputs).max(axis=0)

    def _kalman_gains(self) -> Float[np.ndarray, "rows n outputs"]:
        states, outputs = self.plant.scales()
        A, _, C, E, F = self.plant.rescaled(states, outputs)
        # The room holds for any gains, so a start whose square would overflow may be cut.
        P = np.diag(np.fmin(self.start.radius / states, 1e100) ** 2)
        gains: list[Matrix] = []
        repeats = np.r_[False, (self.measured[1:] == self.measured[:-1]).all(axis=1)]
        has_settled = False
        for seen, is_repeat in zip(self.measured[:, :, None], repeats):
            if has_settled and is_repeat:
                gains.append(gains[-1])
                continue
            before, (gain, P) = P, kalman_step(A, seen * C, E, seen * F, P)
            gains.append(states[:, None] * gain * seen.T / outputs)
            has_settled = bool((np.abs(P - before) <= 1e-10 * np.diag(P).min()).all())
        return np.array(gains)

    def response(self, impulses: Impulses, until: int = 0) -> tuple[np.ndarray, Matrix]:
        """What each impulse adds to each row's errors, and to the state's error at row `until`.

        The impulses come in order of rows. Those at row -1 are in the state from the start.
        """
        rows, into_state, into_output = impulses
        kicks = (into_state - np.einsum("sij,sj->si", self.gains[rows], into_output)).T
        ends = np.searchsorted(rows, np.arange(-1, len(self.errors)), side="right")
        added, state = np.zeros((*self.errors.shape, len(rows))), kicks.copy()
        then = state[:, :0]
        for row, (closed, begun) in enumerate(zip(self._closed, ends)):
            if row == until:
                then = state[:, :begun].copy()
            added[row, :, :begun] = self.plant.C @ state[:, :begun]
            state[:, :begun] = closed @ state[:, :begun]
        added[rows, :, np.arange(len(rows))] += into_output
        added[~self.measured] = 0
        return added, then

    def doubts(self) -> Impulses:
        """What is unknown of the first state, and of the inputs."""
        radius, outputs = self.samples.input_radius, len(self.plant.C)
        rows, inputs = np.nonzero(radius)
        columns = (self.plant.B[:, inputs] * radius[rows, inputs]).T
        into_state = np.vstack([np.diag(self.start.radius), columns])
        rows = np.r_[np.full(len(self.start.radius), -1), rows]
        return Impulses(rows, into_state, np.zeros((len(rows), outputs)))

    def room(
        self, lengths: Sequence[int], means: Means | None, until: int = 0
    ) -> tuple[np.ndarray, Box]:
        """Bounds on the errors' `moving_means` in this model, and one on the state at `until`.

        They follow from the `means`, whose gain this predictor has, or else from each step's.
        """
        if means is None:
            own = Impulses.at_every_row(len(self.errors), self.plant.E, self.plant.F)
        else:
            rows, outputs = np.nonzero(~self.measured)
            sizes = np.eye(len(self.plant.C))[outputs] * means.radius[0]
            own = Impulses(rows, sizes @ means.gain.T, 0 * sizes)
        (added, then), (doubted, before) = (self.response(i, until) for i in (own, self.doubts()))
        room = ROUNDING * self.output_size + np.zeros((len(lengths), *self.errors.shape))
        if means is not None:
            # An error that was not measured counts in the bounded mean, but not in ours.
            added[rows, :, np.arange(len(rows))] -= sizes
            room += means.radius[:, None]
        room += _reach_of_means(added, lengths) + _reach_of_means(doubted, lengths)
        # The running sums round the early, large doubts into every later mean.
        room += 1e-13 * np.abs(doubted).sum(axis=(0, 2))
        radius = np.abs(then).sum(axis=1) + np.abs(before).sum(axis=1)
        return room, Box(self.states[until], np.fmin(radius, 1e100))
