"""The loop of tuning: descents side by side, their held-out progress, and where they stand."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.maths.runtime.devices import usable_cores
from zonojax.studies.design.stepper import FOR_PROGRESS, Stepper
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import State

_ROUND = 10
_CHECKS = 10
_ENOUGH_TRIALS = 512
# The last arrays are given up for earlier ones if they have lost this share of the progress.
_RELAPSE = 0.1


class HeldOut(NamedTuple):
    """Each start's progress on trials that it is not tuned on. They are the same at each check.

    Attributes:
        iterations: how many had been done at each check.
        losses: the loss, with the `progress` of the last iteration.
        rates: the share of the trials that succeeded.
    """

    iterations: Int[np.ndarray, " checks"]
    losses: Float[np.ndarray, "checks starts"]
    rates: Float[np.ndarray, "checks starts"]


class Progress(NamedTuple):
    """All that is needed to go on. `best` has each start's arrays at its least held-out loss."""

    states: list[State]
    best: list[Tunable]
    losses: Float[np.ndarray, "done starts"]
    held_out: HeldOut
    held_out_batches: Int[np.ndarray, ""]
    skipped: Int[np.ndarray, ""]
    felt: Bool[np.ndarray, " arrays"]


def _with_nan_last(losses: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(losses), np.inf, losses)


class Training:
    """One descent for each start, in a thread each. `progress` is replaced after each round."""

    def __init__(self, stepper: Stepper, starts: Sequence[Tunable]) -> None:
        self._stepper = stepper
        self._stop = threading.Event()
        self.iterations = int(stepper.descent.iterations)
        states = [stepper.state(start) for start in starts]
        # Checks of so many batches cost a fifth of the steps.
        affordable = self.iterations // (5 * _CHECKS)
        no_rows = np.zeros((0, len(starts)))
        self.progress = Progress(
            states,
            [state.scaled for state in states],
            no_rows,
            HeldOut(np.zeros(0, int), no_rows, no_rows),
            np.array(max(2, min(affordable, -(-_ENOUGH_TRIALS // stepper.batch_size)))),
            np.array(0),
            np.zeros(len(jax.tree.leaves(states[0].scaled)), bool),
        )

    def _until_stopped(self, batches: range) -> "itertools.takewhile[int]":
        return itertools.takewhile(lambda _: not self._stop.is_set(), batches)

    def _advanced(self, state: State, batches: range) -> tuple[State, list]:
        found = []
        for batch in self._until_stopped(batches):
            state, seen = self._stepper.step(state, batch)
            found.append((seen.loss, seen.skipped, *(seen.felt & ~seen.skipped)))
        return state, found

    def _round(self, pool: ThreadPoolExecutor, batches: range) -> Progress:
        now = self.progress
        states, rows = zip(*pool.map(self._advanced, now.states, itertools.repeat(batches)))
        found = np.array(rows, float)
        return now._replace(
            states=list(states),
            losses=np.vstack([now.losses, found[..., 0].T]),
            skipped=now.skipped + int(found[..., 1].sum()),
            felt=now.felt | found[..., 2:].any(axis=(0, 1)),
        )

    def _checked(self, pool: ThreadPoolExecutor, now: Progress) -> Progress:
        def measured(state: State) -> tuple[float, float]:
            batches = range(FOR_PROGRESS, FOR_PROGRESS + int(now.held_out_batches))
            seen = self._stepper.measure(state, self._until_stopped(batches))
            return float(seen.loss.mean()), float(seen.rate.mean())

        losses, rates = np.array(list(pool.map(measured, now.states)), float).T
        before = now.held_out
        improved = losses < _with_nan_last(before.losses).min(axis=0, initial=np.inf)
        best = [
            new.scaled if is_better else old
            for is_better, new, old in zip(improved, now.states, now.best)
        ]
        held_out = HeldOut(
            np.append(before.iterations, len(now.losses)),
            np.vstack([before.losses, losses]),
            np.vstack([before.rates, rates]),
        )
        return now._replace(best=best, held_out=held_out)

    def run(self, report: Callable[[Progress], None]) -> None:
        """Do the iterations that are left. After an exception, `progress` is the last round's."""
        between = _ROUND * -(-self.iterations // (_ROUND * _CHECKS))
        with ThreadPoolExecutor(usable_cores()) as pool:
            try:
                if not len(self.progress.held_out.iterations):
                    self.progress = self._checked(pool, self.progress)
                    report(self.progress)
                while (done := len(self.progress.losses)) < self.iterations:
                    end = min(self.iterations, (done // _ROUND + 1) * _ROUND)
                    progress = self._round(pool, range(done, end))
                    if end % between == 0 or end == self.iterations:
                        progress = self._checked(pool, progress)
                    self.progress = progress
                    report(progress)
            finally:
                self._stop.set()

    def results(self) -> list[Tunable]:
        """Each start's last arrays, or its best ones if the last are clearly worse."""
        states, best, _, held_out, *_ = self.progress
        losses = _with_nan_last(held_out.losses)
        least = losses.min(axis=0)
        with np.errstate(invalid="ignore"):
            relapsed = losses[-1] - least > _RELAPSE * (losses[0] - least)
        # A start that never gained on these few trials may yet do so on the many that choose.
        relapsed &= least < losses[0]
        chosen = [own if bad else last.scaled for bad, own, last in zip(relapsed, best, states)]
        return [self._stepper.tunable(scaled) for scaled in chosen]
