"""Running one trial of a study again."""

import math
from collections.abc import Mapping
from pathlib import Path

from zonojax.command.files.methods import resolve_methods
from zonojax.command.files.study_file import load_study
from zonojax.command.tasks.preparing import prepared
from zonojax.errors import InputError, unknown
from zonojax.size_limits import whole_number
from zonojax.studies.trials.mends import mend_at
from zonojax.studies.trials.replay import Replay
from zonojax.studies.trials.study import MethodLike, Study
from zonojax.studies.trials.unknowns import TrialUnknowns


def replay(
    study: Study | str | Path,
    method: str | MethodLike | None = None,
    *,
    injected: str | None = None,
    cell: int | Mapping[str, float] = 0,
    trial: int = 0,
    **changes: object,
) -> Replay:
    """Run one trial of a study again, and keep its sets, gains and inputs.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        method: a name or a `Method`; by default the study's first.
        injected: the injected mode; by default the study's first.
        cell: the cell's index, or its value on each axis.
        trial: the trial's index in its cell.
        **changes: attributes of the `Study` to change, such as `seed`.

    Examples:
        >>> trial = zj.replay("four-tank", "aafd", injected="pump-2", cell={"f1": 0.5, "f2": 0.3})
        >>> trial.status.name
        'ISOLATED'
    """
    study = load_study(study).replace(**changes)
    is_own = method is None or (isinstance(method, str) and method in study.methods)
    own = resolve_methods(study) if is_own else {}
    name = next(iter(own)) if method is None else method if isinstance(method, str) else "method"
    if injected is not None and injected not in study.injected:
        raise unknown("injected mode", injected, study.injected)
    if isinstance(cell, Mapping):
        for axis in cell.keys() - study.grid.keys():
            raise unknown("grid axis", axis, study.grid)
        matches = [
            i
            for i, values in enumerate(study.cells)
            if all(math.isclose(values[a], v) for a, v in cell.items())
        ]
        if not matches:
            raise InputError(
                f"the grid has no cell at {dict(cell)}. Its axes are {dict(study.grid)}."
            )
        cell = matches[0]
    if (
        whole_number(cell, "cell", 0) >= len(study.cells)
        or whole_number(trial, "trial", 0) >= 2**31
    ):
        raise InputError(f"give a cell below {len(study.cells)}, and a trial below 2**31.")
    ready = prepared(study, {"methods": {name: own.get(name, method)}})
    injection = study.injected.index(injected or study.injected[0])
    found = Replay.of(ready.batches[name], name, study.injected, cell, injection, trial)
    remarks = tuple(filter(None, [ready.inputs[name], *ready.remarks[name]]))
    unknowns = TrialUnknowns.of(ready.study, ready.batches[name].at(cell), cell, injection, trial)
    if found.trace.outcome.blind_cause:
        found = found._replace(mend=mend_at(ready.study, cell, ready.batches[name].methods[cell]))
    return found._replace(remarks=remarks, unknowns=unknowns)
