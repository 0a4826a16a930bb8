"""Tuning a method for a study, and testing the result on fresh trials."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from zonojax.command.files.study_file import load_study
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.command.tasks.progress import bar, say, warn_of_unseen_gpu
from zonojax.command.tasks.running import run
from zonojax.core.diagnosis.method import Method
from zonojax.errors import InputError
from zonojax.maths.runtime.devices import describe_devices
from zonojax.records import Record
from zonojax.size_limits import whole_number
from zonojax.studies.design.aims import aim_named
from zonojax.studies.design.choosing import best_by_losses, best_by_trials
from zonojax.studies.design.rollout import Loss, tuned_scenarios
from zonojax.studies.design.starts import Design, checked_parts, starting_designs
from zonojax.studies.design.tuning import Descents, feasible, perturbed, prepare_descent
from zonojax.studies.methods.design_files import save_design, shortened
from zonojax.studies.parsing.writing import refuse_to_overwrite
from zonojax.studies.trials.cell_table import structure_of
from zonojax.studies.trials.engine import Engine
from zonojax.studies.trials.results import Results
from zonojax.studies.trials.study import Study

if TYPE_CHECKING:
    from optax import GradientTransformation

_BASELINE = "kalman"
# Flips a seed's bits to one whose trials choose among designs, and are never reported.
_HELD_OUT_SEED = 0x9E3779B97F4A7C15
_HELD_OUT_TRIALS = (1_000, 50_000)


@dataclasses.dataclass(repr=False)
class Tuned(Record):
    """A tuned method, and how it does. Print it for the comparison.

    Attributes:
        method: the best result, or the best start if no result clearly beats it.
        losses: each start's loss at each iteration.
        results: the method's results on fresh trials.
        start: the method that it was tuned from.
        comparison: the results of `kalman`, or in a closed loop `probing`, and of `start` and
            `tuned` on those trials.
        skipped: the number of steps, of all starts, whose gradient was not finite.

    It unpacks into its first three attributes.
    """

    _fields = ("method", "losses", "results")

    method: Method
    losses: Float[np.ndarray, "iterations starts"]
    results: Results
    start: Method
    comparison: Results
    skipped: int = 0

    def __repr__(self) -> str:
        lines = [f"On new trials, with the method before tuning as `start`:\n{self.comparison}"]
        if self.start is self.method:
            lines.append("Gradient descent found nothing clearly better, so the start is kept.")
        if self.skipped:
            steps = f"{self.skipped:,} of {self.losses.size:,} steps"
            lines.append(f"{steps} were skipped, because their gradient was not finite.")
        return "\n\n".join(lines)


def _held_out(study: Study) -> Study:
    each = len(study.cells) * len(study.injected)
    least, most = (-(-total // each) for total in _HELD_OUT_TRIALS)
    return study.replace(
        seed=study.seed ^ _HELD_OUT_SEED, trials=min(max(study.trials, least), most)
    )


def _compile_meanwhile(study: Study, method: Method | str, pool: ThreadPoolExecutor) -> None:
    Engine(*study_and_batches(study, {"methods": {"ahead": method}})).compile(pool)


def _as_design(method: Method, parts: Sequence[str], paired: bool) -> Method:
    design = shortened(Design.of(method))._replace(paired=paired)
    return (design if "directions" in parts else design._replace(directions=None)).method()


def tune(
    study: Study | str | Path,
    method: Method | None = None,
    *,
    out: str | Path | None = None,
    parts: Sequence[str] | None = None,
    window: int | None = None,
    directions: int = 128,
    starts: int = 2,
    iterations: int | None = None,
    aim: str = "rate",
    cost_weight: float = 0,
    loss: Loss | None = None,
    optimizer: "GradientTransformation | None" = None,
    progress: bool = True,
    **changes: object,
) -> Tuned:
    """Tune a design, or the arrays of your own method, by gradient descent on simulated trials.

    The result is sound whatever the tuning did: its thresholds come from the model.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        method: tune this method's array and float fields, in place of a design.
        out: a new file for the design, which `tuned:FILE` then runs.
        parts: some of "inputs", "gain" (constant), "gains" (a schedule) and "directions". By
            default the directions, or for detection the gain, and the inputs unless the study
            gives them.
        window: the earlier outputs that the test looks at. By default as many as `window` takes,
            or none if gains are tuned.
        directions: the number of test directions for each mode.
        starts: the number of starts, which run side by side.
        iterations: the number of gradient steps: by default 200, or 1,000 for a schedule of gains.
        aim: the "rate" of isolation, "early" isolation, or "detection" of the study's faults.
        cost_weight: the rate that one unit of a trial's input energy is worth.
        loss: a function from a `Rollout` to the number to minimise, in place of the aim's.
        optimizer: an optax optimiser, for parameters scaled to order 1. By default Adam.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `seed`. The descent runs in
            float32 unless `precision` says otherwise; the design runs in either.

    Examples:
        >>> study = zj.load_study("four-tank").replace(steps=3, grid={"f1": [0.2], "f2": [0.2]})
        >>> tuned = zj.tune(study, parts=["gain"], iterations=10, starts=1)
        >>> tuned.method.is_certain
        True
    """
    asks_for_a_design = (out, parts, window) != (None,) * 3
    if method is not None and (asks_for_a_design or not isinstance(method, Method)):
        raise InputError(
            "give a Method, or out, parts and window for a design, but not both. "
            "Save a method of your own with equinox."
        )
    for name, value in (("directions", directions), ("starts", starts)):
        whole_number(value, name, 1)
    if iterations is None:
        iterations = 1000 if "gains" in (parts or ()) else 200
    iterations, goal = whole_number(iterations, "iterations", 1), aim_named(aim)
    if out is not None:
        refuse_to_overwrite(Path(out))
    study = load_study(study).replace(stop="alarm" if goal.stops_at_alarm else None)
    study = study_and_batches(study.replace(**changes), {"methods": [_BASELINE]})[0]
    if len(set(map(structure_of, tuned_scenarios(study)))) > 1:
        raise InputError(
            "tune makes one design, so the grid's cells must not differ in steps, max_generators "
            "or other sizes. Give such an axis one value."
        )
    if not 0 <= cost_weight < np.inf:
        raise InputError(f"cost_weight is {cost_weight}. Give 0 or more.")
    if cost_weight:
        operating_input = tuple(study.plant_at(0).operating_input)
        goal = goal._replace(cost_weight=cost_weight, operating_input=operating_input)
    closed = study.scenarios[0].problem.loop is not None
    baseline = "probing" if closed and study.plant_at(0).inputs else _BASELINE
    precision = study.precision or "float32"
    say(f"Tuning on {describe_devices()}: choosing the starts", progress)
    warn_of_unseen_gpu(progress)
    with study.naming_errors(), ThreadPoolExecutor(1) as background:
        _compile_meanwhile(study, baseline, background)
        if method is None:
            parts = checked_parts(study, parts, goal)
            designs = starting_designs(study, parts, goal, window, directions, starts, precision)
            firsts = [feasible(study, design.method()) for design in designs]
        else:
            firsts = [feasible(study, start) for start in perturbed(method, starts, study.seed)]

        # No one gain sees every fault best, so for detection the Kalman filter is kept beside it.
        paired = goal.stops_at_alarm and not {"gain", "gains"}.isdisjoint(parts or ())

        def finished(tuned: Method) -> Method:
            return tuned if parts is None else _as_design(tuned, parts, paired)

        _compile_meanwhile(study, finished(firsts[0]), background)
        descent = prepare_descent(
            study, firsts[0], loss or goal.loss, optimizer, iterations, precision, paired
        )
        descents = Descents(descent, firsts, precision)
        with bar(iterations, "iterations", progress) as meter:

            def report(count: int, value: float) -> None:
                meter.set_postfix_str(f"loss {value:.4f}", refresh=False)
                meter.update(count)

            tried = firsts + [feasible(study, last) for last in descents.run(report)]
    say("Comparing the results with their starts", progress)
    methods = [finished(one) for one in tried]
    if loss is None:
        labelled = {str(index): one for index, one in enumerate(methods)}
        best = best_by_trials(run(_held_out(study), methods=labelled, progress=False), goal)
    else:
        best = best_by_losses(np.array([descents.held_out_losses(one) for one in tried]))
    chosen, start = methods[best], methods[best % starts]
    if out is not None:
        notes = {"study": Path(study.source or "").name, "seed": study.seed, "aim": aim}
        save_design(Path(out), Design.of(chosen), study.scenarios[0].problem, notes)
    compared = {baseline: baseline, "start": start, "tuned": chosen}
    comparison = run(study, methods=compared, progress=progress)
    losses, results = np.array(descents.losses), comparison.of_method("tuned")
    return Tuned(chosen, losses, results, start, comparison, descents.skipped)
