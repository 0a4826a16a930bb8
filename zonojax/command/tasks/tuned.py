"""What tuning returns, and its report."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, PyTree

from zonojax.core.diagnosis.method import Method
from zonojax.records import Record
from zonojax.studies.design.training import HeldOut
from zonojax.studies.trials.results import Results
from zonojax.studies.trials.study import Study

_MOST_SHOWN = 12


@dataclasses.dataclass(repr=False)
class Tuned(Record):
    """A tuned method, and how it does. Print it for the comparison.

    Attributes:
        method: the best result, or the start if no result clearly beats it.
        losses: each start's loss at each iteration.
        results: the method's results on fresh trials.
        start: the method that it was tuned from.
        comparison: the results of `start` and `tuned` on those trials, beside those of `kalman`, or
            of `probing` in a closed loop with no given inputs. `window` follows if the start has
            its test. For a function that gives the study, `start` is in `before`.
        skipped: the number of steps, of all starts, whose gradient was not finite.
        held_out: each start's `losses` and `rates` on held-out trials, after some `iterations`.
        batch_size: the trials in each iteration.
        without_gradient: the names of the arrays that never had a gradient.
        study: the study of the comparison.
        parameters: for a function that gives the study, the tuned ones, which give that `study`.
        before: for such a function, the results of `start` on the study of the first parameters.

    It unpacks into its first three attributes.
    """

    _fields = ("method", "losses", "results")

    method: Method
    losses: Float[np.ndarray, "iterations starts"]
    results: Results
    start: Method
    comparison: Results
    skipped: int = 0
    held_out: HeldOut | None = None
    batch_size: int | None = None
    without_gradient: tuple[str, ...] = ()
    study: Study | None = None
    parameters: PyTree = None
    before: Results | None = None

    def __repr__(self) -> str:
        lines = [f"On new trials, with the method before tuning as `start`:\n{self.comparison}"]
        if self.before is not None:
            lines = [
                f"On new trials, with the first parameters:\n{self.before}",
                f"With the tuned parameters{in_words(self.parameters)}:\n{self.comparison}",
            ]
        return "\n\n".join([*lines, *self._remarks()])

    def _remarks(self) -> list[str]:
        lines = []
        if self.start is self.method:
            lines.append("Gradient descent found nothing clearly better, so the start is kept.")
        if self.skipped:
            steps = f"{self.skipped:,} of {self.losses.size:,} steps"
            lines.append(f"{steps} were skipped, because their gradient was not finite.")
        if broken := int((~np.isfinite(self.losses)).sum()):
            lines.append(f"The loss was not finite in {broken:,} of {self.losses.size:,} steps.")
        if self.without_gradient:
            lines.append(
                f"No gradient reached {', '.join(self.without_gradient)}. Either the loss does not "
                "change smoothly with that, or every trial was far from a close call."
            )
        if remark := self.violations():
            lines.append(remark[0].upper() + remark[1:])
        return lines

    def violations(self) -> str:
        """What to say if the tuned method leaves the input set or breaks a limit; else nothing."""
        if not (count := int(self.results.counts["violations"].sum())):
            return ""
        return (
            f"the tuned method left the input set or broke a limit in {count:,} trials, which no "
            "aim holds against it. Keep any given inputs within the set, and let an input rule of "
            "your own end with situation.problem.admissible_inputs().project(input)."
        )


def in_words(parameters: PyTree) -> str:
    """The numbers, if they are few."""
    leaves = jax.tree.leaves(parameters)
    if any(map(callable, leaves)) or sum(map(np.size, leaves)) > _MOST_SHOWN:
        return ""
    rounded = np.vectorize(lambda number: float(f"{number:.4g}"), [float])
    return f" {jax.tree.map(lambda leaf: rounded(leaf).tolist(), parameters)}"
