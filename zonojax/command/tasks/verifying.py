"""Verifying a study's methods against the exact path."""

from pathlib import Path

import numpy as np

from zonojax.command.tasks.preparing import study_and_batches
from zonojax.command.tasks.progress import say
from zonojax.maths.numerics.pytrees import take
from zonojax.size_limits import LIMITS, whole_number
from zonojax.studies.exact.loop import ReferenceBank
from zonojax.studies.methods.catalogue import exact_checks
from zonojax.studies.trials.engine import Engine
from zonojax.studies.trials.replay import trace_size, trace_trials
from zonojax.studies.trials.schedules import Batch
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


def _sample(study: Study, count: int) -> np.ndarray:
    """Trials (cell, injection, index) spread evenly over the cells and the injected modes."""
    pairs = np.random.default_rng(study.seed).permutation(len(study.cells) * len(study.injected))
    index, place = np.divmod(np.arange(count), len(pairs))
    return np.column_stack([*np.divmod(pairs[place], len(study.injected)), index])


def _engine_outcomes(study: Study, name: str, batch: Batch, trials: np.ndarray) -> np.ndarray:
    """The status and the last step that the study engine gives these trials."""
    study = study.replace(trials=int(trials[:, 2].max()) + 1)
    cells = np.unique(trials[:, 0])
    spans = [range(cell * study.trials, (cell + 1) * study.trials) for cell in cells]
    parts = dict(zip(cells, Engine(study, {name: batch}).run(spans)))
    return np.array(
        [
            [leaf[0, index, injection] for leaf in parts[cell].outcomes[:2]]
            for cell, injection, index in trials
        ]
    )


def _verify_method(study: Study, name: str, batch: Batch, trials: np.ndarray) -> list[Check]:
    tolerance = 1e-6 if batch.precision == "float64" else 5e-3
    fast = _engine_outcomes(study, name, batch, trials)
    wrong, failed = ((fast[:, 0] == status).sum() for status in (Status.WRONG, Status.FAILED))
    finding = f"{wrong} wrong and {failed} failed in {len(trials):,} trials"
    checks = [Check("true mode kept", finding, bool(wrong == 0))]
    room = LIMITS["numbers in a study's tables"] // trace_size(batch)
    traced = trials[: max(1, min(_TRACED_STEPS // study.steps, room))]
    traces = trace_trials(batch, *traced.T)
    cases = []
    for row, (cell, injection, _) in enumerate(traced):
        scenario = study.scenarios[cell]
        reference = ReferenceBank(scenario.problem)
        cases.append(Case(scenario, batch.methods[cell], reference, injection, take(traces, row)))
    if moments := [moment for case in cases for moment in case.moments()]:
        checks += stepwise_checks(cases, moments, tolerance) + limit_checks(cases, moments)
        equations = study.plant_at(0).equations
        checks += (
            equation_checks(equations, moments) if equations else exact_checks(moments, tolerance)
        )
    is_plain = all(scenario.truth.is_plain for scenario in study.scenarios)
    if is_plain and recipe_of(batch.methods[0], study.scenarios[0].problem) is not None:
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
    pairs = len(study.cells) * len(study.injected)
    count = min(pairs * study.trials, max(8, _WHOLE_TRIAL_STEPS // study.steps))
    sample = _sample(study, count if trials is None else pairs * whole_number(trials, "trials", 1))
    checks = {}
    for name, batch in batches.items():
        say(f"Verifying {name} on {len(sample):,} trials", progress)
        checks[name] = _verify_method(study, name, batch, sample)
    return Verification(checks)
