"""The range of each unknown constant that some inputs and outputs leave, if a mode is the true one.

The window's equations over a stretch of rows bound θ by linear programmes. They are only exact to
first order in the box on θ, so the model is narrowed to those bounds and the window is run again.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Options
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.reading import Reading
from zonojax.core.diagnosis.window import LastInstants, WindowTest, exact_length
from zonojax.core.diagnosis.window_bounds import state_bounds, window_in
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model, with_columns
from zonojax.core.systems.parameters import Tolerance, tolerances_of
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.tolerances import Tolerances
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.precision import float64_enabled, full_precision, in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.devices import sequentially
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.wording import format_table, range_in_words

# The least and the greatest value of each unknown, by its name and in its own units.
Ranges = dict[str, tuple[float, float]]
# The same for each θ.
Ends = Float[np.ndarray, "2 p"]
# Narrower ends and a set for the last row's state; or None if no θ within the ends will do.
Found = tuple[Ends, Zonotope] | None
_MOST_ROUNDS = 12
# Another round follows if some range has shrunk below this share of its width.
_SHRINKS = 0.95
_MOST_STRETCHES = 10
_SLAB = 0.15
_SLAB_ROUNDS = 3
# The entries of all of a mode's programmes, which take some seconds, and of one round's.
_WORK, _ROUND_WORK = 10_000_000, 500_000
_SHORTEST_STRETCH = 20
# No programme is solved for a θ that is known to within this width.
_FINE = 1e-3
# Stacked outputs lose their digits if an unstable plant grows more than this within a stretch.
_MOST_GROWTH = 1e5


class Data(NamedTuple):
    """Consecutive rows, with what is known of the plant in them."""

    readings: Reading
    inputs: Float[np.ndarray, "rows inputs"]
    # The row by which the fault is known to have begun. It may be past the last.
    alarm: int
    # A set for the first row's state; and one for any row's, if rows may be passed over.
    start: Zonotope
    state_at: Callable[[int], Zonotope] | None = None


def narrowed(model: Model, box: Interval) -> Model:
    """The model for a θ within this box, whose ends are its new ±1."""
    old = model.tolerances
    assert old is not None

    def scaled(terms: Array, axis: int) -> Array:
        return terms * box.spread.reshape(-1, *[1] * (terms.ndim - 1 - axis))

    slopes = {name: scaled(old.slopes_at(name, box.center), 0) for name in old.slopes}
    new = Tolerances(slopes, {name: scaled(scaled(c, 0), 1) for name, c in old.curvature.items()})
    rounding = 4 * (old.count + 2) * epsilon(box.center)
    shifts = {name: old.shift(name, box.center) for name in slopes}
    radii = {
        name: model.rest(name, old) + new.spread(name) + rounding * old.spread(name)
        for name in slopes
    }
    return dataclasses.replace(model.changed(shifts, radii), tolerances=new)


@compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)
@full_precision
def _windows(
    problem: Problem,
    box: Interval,
    readings: Reading,
    inputs: Float[Array, "rows inputs"],
    alarm: Int[Array, ""],
) -> tuple[LastInstants, Bool[Array, "rows 1"]]:
    """At each row, the window of the problem's one mode, and whether the mode is left."""
    within = jax.vmap(functools.partial(narrowed, box=box))
    covers = problem.covers and within(problem.covers)
    problem = dataclasses.replace(problem, models=within(problem.models), covers=covers)
    bank = Bank(problem, Method(test=WindowTest(problem.steps)), Options(exact_margins=False))

    def kept(state: BankState) -> tuple:
        memory = bank.test.recorded(state.test_memory, state.step)
        return state._replace(test_memory=memory).tests, state.alive

    def row(state: BankState, data: tuple) -> tuple:
        has_begun = state.step >= alarm
        state = state._replace(alarm_step=jnp.where(has_begun, 0, NO_ALARM).astype(jnp.int32))
        state = bank.step(state, *data)[0]
        return state, kept(state)

    first = bank.init(take(readings, 0), inputs[0])
    steps = inputs[:-1], take(readings, slice(1, None)), inputs[1:]
    later: tuple = lax.scan(row, first, steps)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), kept(first), later)


def _in_units(own: Tolerance, lower: float, upper: float) -> tuple[float, float]:
    """The unknown's ends for these of its θ, rounded outwards."""
    center, radius = float(own.center), float(own.radius)
    rounding = 2 * np.finfo(float).eps * (abs(center) + radius)
    return float(center + radius * lower - rounding), float(center + radius * upper + rounding)


def _cut(ends: Ends, other: Ends) -> Ends:
    """Their intersection, in which a NaN bounds nothing."""
    return np.array([np.fmax(ends[0], other[0]), np.fmin(ends[1], other[1])])


def _repeated(narrow: Callable[[Ends], Found], ends: Ends, most: int) -> Found:
    """Narrow for as long as that pays."""
    found = narrow(ends)
    if found is None or most == 1:
        return found
    has_shrunk = np.ptp(found[0], axis=0) < _SHRINKS * np.ptp(ends, axis=0)
    return _repeated(narrow, found[0], most - 1) if has_shrunk.any() else found


def _shaved(narrow: Callable[[Ends], Found], ends: Ends, place: int) -> Ends:
    """Move each end of one θ to what is left of a thin slab there, in which less is lost."""
    ends = ends.copy()
    for side in (0, 1) if np.ptp(ends[:, place]) > _FINE else ():
        slab = ends.copy()
        slab[1 - side, place] = ends[side, place] * (1 - _SLAB) + ends[1 - side, place] * _SLAB
        found = _repeated(narrow, slab, _SLAB_ROUNDS)
        ends[side, place] = slab[1 - side, place] if found is None else found[0][side, place]
    return ends


def _liveliest(outputs: Float[np.ndarray, "rows outputs"], firsts: range, count: int) -> list[int]:
    """Of each of so many equal parts of the rows, the stretch in which the outputs move most."""
    scores = np.zeros(len(firsts))
    for column in outputs.T:
        parts = [column[first : first + firsts.step] for first in firsts]
        moves = np.array([np.nan_to_num(np.fmax.reduce(p) - np.fmin.reduce(p)) for p in parts])
        scores += moves / (moves.max() or 1)
    groups = np.array_split(np.arange(len(firsts)), count)
    return [firsts[group[scores[group].argmax()]] for group in groups]


class _Plan(NamedTuple):
    """The first rows and the length of the stretches, and how much work each is given."""

    firsts: Sequence[int]
    length: int
    rounds: int
    shaves: bool

    @classmethod
    def of(cls, problem: Problem, data: Data, unknowns: int) -> "_Plan":
        """It counts work and not time, so the ranges are the same on every machine."""
        states, _, outputs = problem.models.sizes
        # A round's two programmes for each unknown have this many entries, times length².
        entries = 2 * unknowns * outputs * (3 * (states + outputs) + unknowns)
        affordable = max(np.sqrt(_ROUND_WORK / entries), _SHORTEST_STRETCH)
        growth = np.log(max(spectral_radius(np.asarray(problem.models.A.center[0], float)), 1.001))
        steps = max(len(data.inputs) - 1, 1)
        length = int(max(min(np.log(_MOST_GROWTH) / growth, affordable, problem.steps, steps), 1))
        rounds = _WORK // (entries * length**2)
        most = int(np.clip(rounds // 3, 1, _MOST_STRETCHES))
        firsts = range(0, steps, length)
        chosen: Sequence[int] = firsts
        if data.state_at is not None and len(firsts) > most:
            chosen = _liveliest(np.asarray(data.readings.output), firsts, most)
        each = rounds // len(chosen)
        return cls(chosen, length, int(np.clip(each, 1, _MOST_ROUNDS)), each >= 4 * (1 + unknowns))


class Narrower:
    """Narrows the unknowns of a problem's modes. It works in the precision of the simulated plant.

    `unknowns` has those that act in each mode that has any, by their places in θ.
    """

    def __init__(
        self, problem: Problem, plant: Plant, modes: Sequence[Mode], precision: str = "float64"
    ) -> None:
        self.problem = problem
        self.precision = precision
        self.unknowns: dict[str, dict[int, Tolerance]] = {}
        for mode in modes:
            acting = {i: own for i, own in enumerate(tolerances_of(plant, mode)) if own.effects}
            if acting and mode.watched:
                self.unknowns[mode.name] = acting

    def in_words(
        self, ranges: Mapping[str, Ranges | None], drawn: Mapping[str, float] | None = None
    ) -> list[str]:
        """A table of the modes' ranges, beside the stated ones and any `drawn` values."""
        rows = []
        for mode, found in ranges.items():
            for own in self.unknowns[mode].values():
                stated = f"{own.center - own.radius:.8g} to {own.center + own.radius:.8g}"
                left = "no value fits" if found is None else range_in_words(found[own.name])
                if found is not None and found[own.name] == _in_units(own, -1, 1):
                    left = stated
                rows.append({"mode": mode, "unknown": own.name, "range": left, "stated": stated})
                if drawn is not None:
                    rows[-1]["drawn"] = f"{drawn[own.name]:.8g}" if own.name in drawn else ""
        return [f"  {line}" for line in format_table(rows, 5).splitlines()]

    def _alone(self, mode: str) -> Problem:
        """The problem of one mode over one stretch."""
        whole = self.problem
        _, inputs, outputs = whole.models.sizes
        models, covers = take((whole.models, whole.covers), np.array([whole.names.index(mode)]))
        steps = exact_length(whole.steps, outputs)
        sets = whole.initial_set, None, np.zeros((1, inputs))
        return Problem(models, covers, *sets, ("",), steps, whole.max_generators)  # type: ignore[arg-type]

    def ranges(self, mode: str, data: Data, known: Ends | None = None) -> Ranges | None:
        """The mode's ranges, within what is `known` of θ; or None if no values explain the data."""
        problem = self._alone(mode)
        assert problem.models.tolerances is not None
        stated = np.outer([-1.0, 1], np.ones(problem.models.tolerances.count))
        ends = stated if known is None else _cut(stated, known)
        plan = _Plan.of(problem, data, len(self.unknowns[mode]))
        start, last = data.start, 0
        for first in plan.firsts:
            if data.state_at is not None and (first > last or not np.isfinite(start.radius.sum())):
                start = data.state_at(first)
            last = min(first + plan.length, len(data.inputs) - 1)
            narrow = functools.partial(self._round, problem, data, (first, last), start)
            if (found := _repeated(narrow, ends, plan.rounds)) is None:
                return None
            ends, start = found
            if plan.shaves:
                ends = functools.reduce(
                    functools.partial(_shaved, narrow), self.unknowns[mode], ends
                )
        return {own.name: _in_units(own, *ends[:, i]) for i, own in self.unknowns[mode].items()}

    def _round(
        self, problem: Problem, data: Data, rows: tuple[int, int], start: Zonotope, ends: Ends
    ) -> Found:
        """The ends after one run from the first to the last of these rows, and the last state."""
        first, last = rows
        n = len(start.center)
        rounding = 4 * np.finfo(self.precision).eps
        box = Interval(ends.mean(axis=0), (ends[1] - ends[0]) / 2 + rounding)
        columns = max(n, problem.initial_set.generators.shape[1])
        problem = dataclasses.replace(problem, initial_set=with_columns(start, columns))
        # The last row is repeated to fill the program's fixed length, and nothing later is read.
        padded = np.minimum(first + np.arange(problem.steps + 1), last)
        readings, inputs = take((data.readings, data.inputs), padded)
        alarm = np.asarray(np.clip(data.alarm - first, 0, len(padded)), np.int32)
        arguments = in_precision((problem, box, readings, inputs, alarm), self.precision)
        with sequentially(), float64_enabled(self.precision == "float64"):
            windows, alive = jax.device_get(_windows(*arguments))
        step = last - first
        if not alive[step, 0]:
            return None
        assert windows.bounds is not None
        learned = in_precision(take(windows.bounds, (step, 0)), "float64")
        center, radius = learned.center, learned.spread
        offsets = np.outer([-1, 1], radius[n:])
        wide = np.flatnonzero(np.ptp(ends, axis=0) > _FINE)
        if step and len(wide):
            solved = state_bounds(window_in(windows, step, 0), (n + wide).tolist())
            offsets[:, wide] = _cut(offsets[:, wide], solved)
        found = box.center + box.spread * (center[n:] + offsets) + [[-rounding], [rounding]]
        ends = _cut(ends, found)
        if (ends[0] > ends[1]).any():
            return None
        return ends, Zonotope(center[:n], np.diag(radius[:n]))
