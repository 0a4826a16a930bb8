"""Tuning a method for a study, and testing the result on fresh trials."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.design.rollout import Loss, isolation_loss
from zonojax.design.starts import Design, starting_designs
from zonojax.design.tuning import perturbed, tune_method
from zonojax.diagnosis.bank import Method
from zonojax.errors import InputError
from zonojax.files.designs import save_design, shortened
from zonojax.files.study_file import load_study
from zonojax.files.writing import refuse_to_overwrite
from zonojax.kernels.devices import describe_devices
from zonojax.limits import whole_number
from zonojax.study.results import Results
from zonojax.study.study import Study
from zonojax.tasks.preparing import study_and_batches
from zonojax.tasks.progress import bar, say
from zonojax.tasks.running import run


class Tuned(NamedTuple):
    """A tuned method, each start's loss at each iteration, and the results on fresh trials."""

    method: Method
    losses: Float[np.ndarray, "iterations starts"]
    results: Results

    def __repr__(self) -> str:
        return f"On fresh trials:\n{self.results}"


def tune(
    study: Study | str | Path,
    method: Method | None = None,
    *,
    out: str | Path | None = None,
    parts: Sequence[str] | None = None,
    window: int | None = None,
    directions: int = 128,
    starts: int = 2,
    iterations: int = 200,
    loss: Loss = isolation_loss,
    optimizer: Any = None,
    progress: bool = True,
    **changes: Any,
) -> Tuned:
    """Tune a design, or the arrays of your own method, by gradient descent on simulated trials.

    The result is sound whatever the tuning did: its thresholds come from the model.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        method: tune this method's array and float fields, in place of a design.
        out: a new file for the design, which `tuned:FILE` then runs.
        parts: some of "inputs", "gain" (constant), "gains" (a schedule) and "directions". By
            default the directions, and the inputs unless the study gives them.
        window: the earlier outputs that the test looks at. By default as many as `window` takes,
            or none if gains are tuned.
        directions: the number of test directions for each mode.
        starts: the number of starts, which run side by side.
        iterations: the number of gradient steps.
        loss: a function from a `Rollout` to the number to minimise.
        optimizer: an optax optimiser, for parameters scaled to order 1. By default Adam.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `seed`. The descent runs in
            float32 unless `precision` says otherwise; the design runs in either.
    """
    asks_for_a_design = (out, parts, window) != (None,) * 3
    if method is not None and (asks_for_a_design or not isinstance(method, Method)):
        raise InputError(
            "give a Method, or out, parts and window for a design, but not both. "
            "Save a method of your own with equinox."
        )
    for name, value in (("directions", directions), ("starts", starts), ("iterations", iterations)):
        whole_number(value, name, 1)
    if out is not None:
        refuse_to_overwrite(Path(out))
    study = study_and_batches(load_study(study).replace(**changes), {"methods": ["kalman"]})[0]
    precision = study.precision or "float32"
    say(f"Tuning on {describe_devices()}: choosing the starts", progress)
    with study.naming_errors():
        if method is None:
            methods = [
                design.method()
                for design in starting_designs(study, parts, window, directions, starts, precision)
            ]
        else:
            methods = perturbed(method, starts, study.seed)
        with bar(iterations, "iterations", progress) as meter:

            def report(count: int, value: float) -> None:
                meter.set_postfix_str(f"loss {value:.4f}", refresh=False)
                meter.update(count)

            best, losses = tune_method(
                study, methods, loss, optimizer, iterations, precision, report
            )
    if method is None:
        design = shortened(Design.of(best))
        best = design.method()
        if out is not None:
            save_design(
                Path(out),
                design,
                study.scenarios[0].problem,
                {"study": Path(study.source or "").name, "seed": study.seed},
            )
    return Tuned(best, losses, run(study, methods={"tuned": best}, progress=progress))
