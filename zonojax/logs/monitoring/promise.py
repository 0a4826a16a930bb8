"""Keeps a list of whatever voids the promise on a live plant's limits."""

import numpy as np
from jaxtyping import Bool, Float

from zonojax.core.control.loop import reason_for_no_promise
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.systems.plant import Scheduling

OTHER_INPUT = "the applied input was not the proposed one"
# Two inputs are the same if they differ by less than this share of their range.
_SAME_INPUT = 1e-12


class Lapses:
    """The reasons so far for which the limits are not promised. A lapse is for good."""

    def __init__(self, problem: Problem, filter: bool, scheduling: Scheduling | None) -> None:
        loop = problem.loop
        self.has_limits = loop is not None and loop.limits is not None
        self._ranges = (
            None if scheduling is None else np.array([scheduling.lower, scheduling.upper])
        )
        self._input_range: np.ndarray | float = 0
        # Each reason, with the first row at which it held.
        self._rows: dict[str, int] = {}
        if loop is not None and loop.bounds is not None:
            self._input_range = np.asarray(loop.bounds.upper - loop.bounds.lower)
        if loop is not None and (reason := reason_for_no_promise(loop, problem.models)):
            self.note(reason, 0)
        if not filter:
            self.note("the method has filter = false", 0)
        self._was_never_made = bool(self._rows)

    @property
    def sentences(self) -> tuple[str, ...]:
        """A sentence for each reason, in the order in which they came."""
        return tuple(
            f"the limits are not promised from row {row} on: {reason}"
            for reason, row in sorted(self._rows.items(), key=lambda entry: entry[1])
        )

    @property
    def asks_for_its_inputs(self) -> bool:
        """Whether a given input has to be compared with the proposed one."""
        return self.has_limits and not self._was_never_made and OTHER_INPUT not in self._rows

    def note(self, reason: str, row: int) -> None:
        """Void the promise from this row on, if there are limits."""
        if self.has_limits:
            self._rows.setdefault(reason, row)

    def _note_first(self, reason: str, first_row: int, voids: Bool[np.ndarray, "rows n"]) -> None:
        if voids.any():
            self.note(reason, first_row + int(voids.any(axis=1).argmax()))

    def look_at(
        self,
        first_row: int,
        outputs: Float[np.ndarray, "rows outputs"],
        parameters: Float[np.ndarray, "rows p"] | None,
    ) -> None:
        """Note samples that the proof has not allowed for."""
        if not self.has_limits:
            return
        self._note_first("a measurement was missing", first_row, np.isnan(outputs))
        if self._ranges is not None and parameters is not None:
            outside = (parameters < self._ranges[0]) | (parameters > self._ranges[1])
            self._note_first("a parameter was outside its range", first_row, outside)

    def is_same_input(
        self, given: Float[np.ndarray, " inputs"], safe: Float[np.ndarray, " inputs"]
    ) -> bool:
        """Whether the given input is this safe one, but for rounding."""
        slack = _SAME_INPUT * np.maximum(np.abs(safe), self._input_range)
        return bool((np.abs(given - safe) <= slack).all())
