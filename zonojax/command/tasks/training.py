"""Running a tuning's descents: their starts, the report of their progress, and the checkpoint."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zonojax.command.files.checkpoints import (
    Identity,
    checkpoint_beside,
    load_checkpoint,
    save_checkpoint,
)
from zonojax.command.tasks.progress import bar, say
from zonojax.studies.design.stepper import FOR_STARTS, Stepper
from zonojax.studies.design.training import Progress, Training
from zonojax.studies.design.tunable import Tunable, join, split
from zonojax.studies.design.tuning import Recipe
from zonojax.wording import counted

_SECONDS_BETWEEN_SAVES = 5


class Saved(NamedTuple):
    """What a checkpoint holds. Its names are those of the arrays in the file."""

    starts: list[Tunable]
    units: Tunable
    spread: Float[np.ndarray, "2 rows rows"] | None
    progress: Progress


def _identity(stepper: Stepper, blank: Tunable, recipe: Recipe, starts: int) -> Identity:
    """Users' functions may agree where they start, so a second point is tried too."""
    descent, first = stepper.descent, stepper.state(blank)
    random = np.random.default_rng(0)

    def moved(leaf: np.ndarray) -> np.ndarray:
        change = random.uniform(0.1, 0.3, leaf.shape) * np.where(leaf == 0, 0.3, leaf)
        return np.asarray(leaf + change, leaf.dtype)

    numbers = [recipe.aim.haste, recipe.aim.cost_weight]
    for scaled in first.scaled, jax.tree.map(moved, jax.device_get(first.scaled)):
        seen = stepper.step(first._replace(scaled=scaled), FOR_STARTS)[1]
        numbers += [float(seen.loss), float(np.minimum(np.nan_to_num(seen.margins), 10).mean())]
    for leaf in jax.tree.leaves((split(blank)[0], descent.constraints, descent.family)):
        numbers.append(np.abs(np.nan_to_num(leaf, posinf=0, neginf=0)).sum())
    settings = f"{tuple(descent.shape)} {recipe.precision} {recipe.scale} {starts}"
    return Identity(settings, np.array(numbers, float))


class Trainer:
    """Trains from new starts, or from where a checkpoint left off.

    Args:
        stepper, blank: the descent, and the method and parameters that it was prepared for.
        checkpoint: the file that the user named. Without one, a file beside `out` serves.
    """

    def __init__(
        self,
        stepper: Stepper,
        blank: Tunable,
        recipe: Recipe,
        count: int,
        checkpoint: Path | None,
        out: Path | None,
    ) -> None:
        self.stepper, self._blank, self._recipe, self._count = stepper, blank, recipe, count
        self._first_stepper = stepper
        self.path, self._out, self._is_own = checkpoint, out, checkpoint is None
        self._identity: Identity | None = None

    @property
    def identity(self) -> Identity:
        if self._identity is None:
            self._identity = _identity(self._first_stepper, self._blank, self._recipe, self._count)
        return self._identity

    def _saved(self, starts: list[Tunable], progress: Progress) -> Saved:
        descent = self.stepper.descent
        return Saved([split(one)[0] for one in starts], descent.units, descent.spread, progress)  # type: ignore[arg-type]

    def _stored(self) -> Saved | None:
        """A new tuning does not wait for the compiler here: its starts can be chosen meanwhile."""
        if self.path is None:
            if self._out is None:
                return None
            self.path = self._out.with_name(f"{self._out.stem}-checkpoint.npz")
        if not self.path.exists():
            return None
        blanks = [self._blank] * self._count
        like = self._saved(blanks, Training(self.stepper, blanks).progress)
        if not self._is_own:
            return load_checkpoint(self.path, self.identity, like)
        assert self._out is not None
        self.path, stored = checkpoint_beside(self._out, self.identity, like)
        return stored

    def begin(self, choose: Callable[[Stepper], tuple[Stepper, list[Tunable]]]) -> None:
        """Take the stored starts and progress, or else `choose` the starts and their units."""
        if (stored := self._stored()) is None:
            self.stepper, self.starts = choose(self.stepper)
        else:
            self.stepper = self.stepper.replace(units=stored.units, spread=stored.spread)
            self.starts = [join(arrays, split(self._blank)[1]) for arrays in stored.starts]
        self.training = Training(self.stepper, self.starts)
        if stored is not None:
            self.training.progress = stored.progress

    def _save(self) -> None:
        if self.path is not None:
            save_checkpoint(
                self.path, self.identity, self._saved(self.starts, self.training.progress)
            )

    def run(self, shown: bool) -> None:
        """Do the iterations that are left. The checkpoint is written also after an interruption."""
        total, first = self.training.iterations, self.training.progress
        done, checks, saved_at = len(first.losses), len(first.held_out.rates), time.monotonic()
        size = self.stepper.batch_size
        held_out = f"{size * int(first.held_out_batches):,} more are held out"
        resuming = f". Resuming after {done:,} from {self.path}" if done else ""
        work = f"{counted(total, 'iteration')} from {counted(self._count, 'start')}"
        say(f"{work}, with a batch size of {counted(size, 'trial')}; {held_out}{resuming}", shown)
        self._save()
        with bar(total, "iterations", shown, min(done, total)) as meter:

            def report(progress: Progress) -> None:
                nonlocal done, checks, saved_at
                if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                    self._save()
                    saved_at = time.monotonic()
                meter.update(len(progress.losses) - done)
                say(_latest_check(progress), shown and len(progress.held_out.rates) > checks)
                done, checks = len(progress.losses), len(progress.held_out.rates)

            try:
                self.training.run(report)
            finally:
                self._save()

    def close(self) -> None:
        """Remove a checkpoint that the user did not ask for."""
        if self._is_own and self.path is not None:
            self.path.unlink(missing_ok=True)


def _latest_check(progress: Progress) -> str:
    iterations, losses, rates = (own[-1] for own in progress.held_out)
    return (
        f"after {iterations:,}: held-out loss {', '.join(f'{loss:.4g}' for loss in losses)}; "
        f"success {', '.join(f'{rate:.3f}' for rate in rates)}"
    )
