"""Verifying a study's methods against the exact path."""

from pathlib import Path

import numpy as np

from zonojax.command.tasks.preparing import study_and_batches
from zonojax.command.tasks.progress import say
from zonojax.maths.numerics.pytrees import take
from zonojax.size_limits import LIMITS, whole_number
from zonojax.studies.exact.loop import ReferenceBank
from zonojax.studies.methods.catalogue import exact_checks
from zonojax.studies.trials.axes import in_words
from zonojax.studies.trials.engine import Engine
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.replay import trace_size, trace_trials
from zonojax.studies.trials.study import Study
from zonojax.studies.trials.trial import Status
from zonojax.studies.verification.aggregate import compare_outcomes, recipe_of, reference_trials
from zonojax.studies.verification.checks import Check, Verification
from zonojax.studies.verification.limits_kept import limit_checks
from zonojax.studies.verification.moments import Case
from zonojax.studies.verification.nonlinear import equation_checks
from zonojax.studies.verification.stepwise import stepwise_checks

# The reference is slow, so these cap the steps that one method's checks take by default.
_WHOLE_TRIAL_STEPS = 5000
_TRACED_STEPS = 480


def _sample(study: Study, cells: list[int], trials: int | None) -> np.ndarray:
    """Trials (cell, injection, index) spread evenly over these cells and the injected modes."""
    pairs = np.random.default_rng(study.seed).permutation(len(cells) * len(study.injected))
    count = min(len(pairs) * study.trials, max(8, _affordable(study, cells, _WHOLE_TRIAL_STEPS)))
    index, place = np.divmod(np.arange(len(pairs) * trials if trials else count), len(pairs))
    cell, injection = np.divmod(pairs[place], len(study.injected))
    return np.column_stack([np.take(cells, cell), injection, index])


def _affordable(study: Study, cells: list[int], steps: int) -> int:
    """The trials that fit into these cells' share of so many steps."""
    return steps * len(cells) // len(study.cells) // study.steps_at(cells[0])


def _label(study: Study, name: str, cells: list[int]) -> str:
    """The method's name, with the values that set these cells apart if there are others."""
    if len(cells) == len(study.cells):
        return name
    shared = {
        axis: value
        for axis, value in study.cells[cells[0]].items()
        if len(study.grid[axis]) > 1 and all(study.cells[cell][axis] == value for cell in cells)
    }
    others = [cell for cell, values in enumerate(study.cells) if shared.items() <= values.items()]
    if others == cells:
        return f"{name} at {in_words(shared)}"
    return f"{name} in cells like {in_words(study.cells[cells[0]])}"


def _engine_outcomes(study: Study, name: str, groups: Groups, trials: np.ndarray) -> np.ndarray:
    """The status and the last step that the study engine gives these trials."""
    study = study.replace(trials=int(trials[:, 2].max()) + 1)
    cells = np.unique(trials[:, 0])
    spans = [range(cell * study.trials, (cell + 1) * study.trials) for cell in cells]
    parts = dict(zip(cells, Engine(study, {name: groups}).run(spans)))
    return np.array(
        [
            [leaf[0, index, injection] for leaf in parts[cell].outcomes[:2]]
            for cell, injection, index in trials
        ]
    )


def _verify_group(
    study: Study, groups: Groups, cells: list[int], trials: np.ndarray, fast: np.ndarray
) -> list[Check]:
    """The checks on these trials of one group, whose outcomes in the engine were `fast`."""
    batch = groups.at(cells[0])
    tolerance = 1e-6 if batch.precision == "float64" else 5e-3
    wrong, failed = ((fast[:, 0] == status).sum() for status in (Status.WRONG, Status.FAILED))
    finding = f"{wrong} wrong and {failed} failed in {len(trials):,} trials"
    checks = [Check("true mode kept", finding, bool(wrong == 0))]
    room = LIMITS["numbers in a study's tables"] // trace_size(batch)
    traced = trials[: max(1, min(_affordable(study, cells, _TRACED_STEPS), room))]
    traces = trace_trials(groups, *traced.T)
    cases = []
    for row, (cell, injection, _) in enumerate(traced):
        scenario = study.scenarios[cell]
        reference = ReferenceBank(scenario.problem)
        cases.append(Case(scenario, batch.methods[cell], reference, injection, take(traces, row)))
    if moments := [moment for case in cases for moment in case.moments()]:
        checks += stepwise_checks(cases, moments, tolerance) + limit_checks(cases, moments)
        equations = study.plant_at(cells[0]).equations
        if equations:
            checks += equation_checks(equations, moments)
        elif not study.scenarios[cells[0]].problem.models.has_gaps:
            checks += exact_checks(moments, tolerance)
    is_plain = all(study.scenarios[cell].truth.is_plain for cell in cells)
    if is_plain and recipe_of(batch.methods[0], study.scenarios[cells[0]].problem) is not None:
        checks.append(
            compare_outcomes(fast, reference_trials(study, batch.methods.__getitem__, trials)())
        )
    return checks


def verify(
    study: Study | str | Path,
    *,
    trials: int | None = None,
    progress: bool = True,
    **changes: object,
) -> Verification:
    """Compare a study's batched path with NumPy, HiGHS and the solvers of the `exact` extra.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        trials: the trials for each cell and injected mode. By default a sample of the study's.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `methods` or `precision`.

    Examples:
        >>> zj.verify("four-tank", methods=["aafd"], trials=1).passed
        True
    """
    study, batches = study_and_batches(study, changes)
    trials = None if trials is None else whole_number(trials, "trials", 1)
    checks = {}
    for name, groups in batches.items():
        samples = [_sample(study, cells, trials) for cells in groups.cells]
        together = np.concatenate(samples)
        say(f"Verifying {name} on {len(together):,} trials", progress)
        fast = _engine_outcomes(study, name, groups, together)
        for cells, sample in zip(groups.cells, samples):
            own = fast[np.isin(together[:, 0], cells)]
            checks[_label(study, name, cells)] = _verify_group(study, groups, cells, sample, own)
    return Verification(checks)
