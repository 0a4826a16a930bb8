"""A study's blind trials: counted as they arrive, and put into words."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from zonojax.studies.trials.axes import Cell, in_words
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.mends import mend_at
from zonojax.studies.trials.sight import MODE_BITS, Cause
from zonojax.studies.trials.study import Study
from zonojax.studies.trials.trial import Outcome
from zonojax.wording import counted

_CELLS_NAMED = 3
_HAPPENED = {
    Cause.STALLED: "stopped narrowing while far too wide",
    Cause.GREW: "grew far wider than the outputs' range",
    Cause.FILLED: "filled the domain",
    Cause.BROKE_DOWN: "broke down",
}
# As in run.json: each method's blind `cells`, in groups with the same `modes` and `mend`.
Advice = Mapping[str, Sequence[Mapping[str, Any]]]
# Until a run has finished, the modes go by their numbers.
_NO_ADVICE = tuple(f"mode {place}" for place in range(MODE_BITS)), ""


class Finding(NamedTuple):
    """Trials that were blind alike: how many, and the earliest and latest of their first steps."""

    trials: int
    first: int
    last: int

    def joined(self, other: "Finding") -> "Finding":
        """The trials of both."""
        return Finding(
            self.trials + other.trials, min(self.first, other.first), max(self.last, other.last)
        )


def modes_in(bits: int, names: Sequence[str]) -> list[str]:
    """The names of the modes with these bits."""
    if len(names) > MODE_BITS:
        names = [*names[: MODE_BITS - 1], f"a mode after {names[MODE_BITS - 2]}"]
    return [name for place, name in enumerate(names) if bits >> place & 1]


def sentences(cause: int, bits: int, names: Sequence[str], mend: str) -> str:
    """What happened to which modes, what follows from that, and what to try."""
    if cause == Cause.DIVERGED:
        return (
            "the simulated plant itself diverged, or its equations gave no number. Use fewer "
            "steps, stabilise it, or guard a root as in sqrt(max(x, 0))."
        )
    modes = modes_in(bits, names)
    if cause == Cause.BROKE_DOWN:
        result = "so nothing more could be ruled out"
    else:
        result = "so a fault could hide" if bits & 1 else "which prevents isolation, not detection"
    sets = f"the {'sets' if len(modes) > 1 else 'set'} of {', '.join(modes)}"
    return f"{sets} {_HAPPENED[Cause(cause)]}, {result}. {mend}".rstrip()


def _by_cell(advice: Advice, method: str) -> dict[int, tuple[tuple[str, ...], str]]:
    groups = advice.get(method, ())
    found = {cell: (tuple(own["modes"]), own["mend"]) for own in groups for cell in own["cells"]}
    return defaultdict(lambda: _NO_ADVICE, found)


def mode_column(
    advice: Advice,
    methods: np.ndarray,
    cells: Int[np.ndarray, " trials"],
    bits: Int[np.ndarray, " trials"],
) -> np.ndarray:
    """Each trial's blind modes, as text."""
    column, known = np.full(len(bits), "", object), cache(partial(_by_cell, advice))
    for row in np.flatnonzero(bits > 0):
        names = known(methods[row])[cells[row]][0]
        column[row] = "; ".join(modes_in(int(bits[row]), names))
    return column


class BlindTrials:
    """The findings so far, for each of the methods."""

    def __init__(self, methods: Sequence[str]) -> None:
        # By cell, cause and the modes' bits.
        self.found: dict[str, dict[tuple[int, ...], Finding]] = {name: {} for name in methods}

    def add(self, outcomes: Outcome, cells: Int[np.ndarray, " draws"]) -> None:
        """Count outcomes with the axes method, draw and injected mode."""
        blind = np.nonzero(np.asarray(outcomes.blind_cause) > 0)
        own = outcomes.blind_cause, outcomes.blind_modes, outcomes.blind_step
        rows = np.array([blind[0], cells[blind[1]], *(np.asarray(leaf)[blind] for leaf in own)])
        kinds, counts = np.unique(rows, axis=1, return_counts=True)
        by_method = list(self.found.values())
        for (method, *key, step), count in zip(kinds.T.tolist(), counts.tolist()):
            _join(by_method[method], tuple(key), Finding(count, step, step))

    def advice(self, study: Study, batches: Mapping[str, Groups]) -> Advice:
        """What the words need to know of the study, for the cells that have blind trials."""
        advice = {}
        for name, found in self.found.items():
            groups: dict[tuple, list[int]] = {}
            for cell in sorted({key[0] for key in found}):
                mend = mend_at(study, cell, batches[name].methods[cell])
                groups.setdefault((study.scenarios[cell].problem.names, mend), []).append(cell)
            if groups:
                advice[name] = [
                    {"cells": cells, "modes": list(modes), "mend": mend}
                    for (modes, mend), cells in groups.items()
                ]
        return advice

    def remarks(self, advice: Advice, cells: Sequence[Cell], trials: int) -> dict[str, list[str]]:
        """For each method, a line for each kind of blindness. A cell has so many `trials`."""
        return {
            name: _lines(found, _by_cell(advice, name), cells, trials)
            for name, found in self.found.items()
        }


def _join(findings: dict[Any, Finding], key: tuple, more: Finding) -> None:
    findings[key] = findings[key].joined(more) if key in findings else more


def _lines(
    found: Mapping[tuple[int, ...], Finding],
    advice: Mapping[int, tuple[tuple[str, ...], str]],
    cells: Sequence[Cell],
    trials: int,
) -> list[str]:
    findings: dict[tuple, Finding] = {}
    modes: dict[tuple, int] = {}
    places: dict[tuple, set[int]] = {}
    for (cell, cause, bits), finding in found.items():
        kind = -cause, not bits & 1, *advice[cell]
        _join(findings, kind, finding)
        modes[kind] = modes.get(kind, 0) | bits
        places.setdefault(kind, set()).add(cell)
    lines = []
    for kind, (count, first, last) in sorted(findings.items()):
        where = _cells_in_words(sorted(places[kind]), cells)
        steps = f"from step {first}" if first == last else f"from steps {first} to {last}"
        what = sentences(-kind[0], modes[kind], *kind[2:])
        out_of = counted(trials * len(places[kind]), "trial")
        lines.append(f"BLIND in {count:,} of {out_of}{where}, {steps}: {what}")
    return lines


def _cells_in_words(own: Sequence[int], cells: Sequence[Cell]) -> str:
    """Nothing for all cells; an axis's values, if they pick just these; else the first few."""
    if len(own) == len(cells):
        return ""
    for axis in cells[0]:
        values = sorted({cells[cell][axis] for cell in own})
        if sum(cell[axis] in values for cell in cells) == len(own):
            if len(values) <= _CELLS_NAMED:
                return f" at {axis} = {' and '.join(f'{value:g}' for value in values)}"
            if sum(values[0] <= cell[axis] <= values[-1] for cell in cells) == len(own):
                return f" at {axis} = {values[0]:g} to {values[-1]:g}"
    named = "; ".join(in_words(cells[cell]) for cell in own[:_CELLS_NAMED])
    more = len(own) - _CELLS_NAMED
    return f" at {named}" + (f" and in {counted(more, 'more cell')}" if more > 0 else "")
