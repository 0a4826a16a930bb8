"""Tuning a method for a study, and testing the result on fresh trials."""

import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from zonojax.command.files.study_file import load_study
from zonojax.command.tasks.judging import Judge, checked_study
from zonojax.command.tasks.progress import say, warn_of_unseen_gpu
from zonojax.command.tasks.training import Trainer
from zonojax.command.tasks.tuned import Tuned
from zonojax.core.diagnosis.inputs import InputSequence
from zonojax.core.diagnosis.method import Method
from zonojax.core.gains.exclusion import AbstractExclusionGain
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import in_precision
from zonojax.maths.runtime.devices import describe_devices
from zonojax.maths.runtime.identity import forget_conversions, has_users_code
from zonojax.size_limits import whole_number
from zonojax.studies.design.aims import Aim, aim_named
from zonojax.studies.design.constraints import with_gain_for_each_mode
from zonojax.studies.design.family import Family, checked_parameters
from zonojax.studies.design.rollout import Loss
from zonojax.studies.design.screening import chosen_starts
from zonojax.studies.design.starts import Design, blank_design, checked_parts
from zonojax.studies.design.stepper import Stepper
from zonojax.studies.design.tunable import (
    Tunable,
    join,
    split,
    whole_floats,
)
from zonojax.studies.design.tuning import Recipe, prepare_descent
from zonojax.studies.methods.design_files import save_design
from zonojax.studies.parsing.writing import refuse_to_overwrite
from zonojax.studies.trials.batches import precision_of
from zonojax.studies.trials.study import Study

if TYPE_CHECKING:
    from optax import GradientTransformation

_DIRECTIONS = 128
# A part of the user's with more numbers than this is taken for a network.
_FEW_NUMBERS = 20


def _usual_iterations(method: Method | None, parts: Sequence[str] | None) -> int:
    if "gains" in (parts or ()):
        return 1000
    numbers = sum(map(np.size, jax.tree.leaves(split(Tunable(method))[0])))
    return 600 if has_users_code(method) and numbers > _FEW_NUMBERS else 200


def _check_files(out: Path | None, checkpoint: Path | None) -> None:
    if out is not None:
        refuse_to_overwrite(out)
    if checkpoint is not None and not checkpoint.exists():
        refuse_to_overwrite(checkpoint)
    if out is not None and checkpoint is not None and out.resolve() == checkpoint.resolve():
        raise InputError("out and checkpoint are the same file. Give two names.")


def _with_cost(aim: Aim, cost_weight: float, study: Study) -> Aim:
    if not 0 <= cost_weight < np.inf:
        raise InputError(f"cost_weight is {cost_weight}. Give 0 or more.")
    if not cost_weight:
        return aim
    operating_input = tuple(study.plant_at(0).operating_input)
    return aim._replace(cost_weight=cost_weight, operating_input=operating_input)


def _is_exclusion_gain(node: object) -> bool:
    return isinstance(node, AbstractExclusionGain)


def _blank(study: Study, family: Family | None, method: Any, parameters: PyTree) -> Tunable:
    """The method and the parameters, with an array of float64 for each float."""
    first = study.scenarios[0]
    tunes_inputs = isinstance(method.input_rule, InputSequence)
    if family and tunes_inputs and family.moves_input_set(parameters):
        raise InputError(
            "the input set depends on the parameters, so a sequence of inputs cannot be kept "
            "in it. Give the study its inputs, or a method with another input rule."
        )
    for name in whole_floats(method, "method"):
        warnings.warn(f"{name} is a whole number, so it is not tuned. Give a float.", stacklevel=3)
    if family and any(map(_is_exclusion_gain, jax.tree.leaves(method, _is_exclusion_gain))):
        warnings.warn(
            "under an exclusion gain, the gradient in the parameters is not the true one. Tune "
            "them with another method, and then try this one.",
            stacklevel=3,
        )
    method = with_gain_for_each_mode(method, len(first.problem.names))
    return in_precision(join(*split(Tunable(method, parameters))), "float64")


def tune(
    study: Study | str | Path | Callable[[PyTree], Study],
    method: Method | None = None,
    *,
    out: str | Path | None = None,
    parts: Sequence[str] | None = None,
    window: int | None = None,
    directions: int | None = None,
    starts: int = 2,
    iterations: int | None = None,
    aim: str = "rate",
    cost_weight: float = 0,
    loss: Loss | None = None,
    optimizer: "GradientTransformation | None" = None,
    batch_size: int | None = None,
    scale: bool = True,
    checkpoint: str | Path | None = None,
    parameters: PyTree = None,
    bounds: tuple[Any, Any] | None = None,
    progress: bool = True,
    **changes: object,
) -> Tuned:
    """Tune a design, or the arrays of your own method, by gradient descent on simulated trials.

    The result is sound whatever the tuning did: its thresholds come from the model.

    Args:
        study: a bundled name, a TOML file or a `Study`. Or a `jax.numpy` function from `parameters`
            to a `Study`: they are then tuned together with the method.
        method: tune this method's array and float fields, in place of a design.
        out: a new file for the design, which `tuned:FILE` then runs.
        parts: some of "inputs", "gain" (constant), "gains" (a schedule) and "directions". By
            default the inputs, unless the study gives them, and the directions, or for detection
            the gain. For equations, and for a function, the default is the inputs alone, with
            the exact test, unless `directions` is given.
        window: the earlier outputs that the test looks at. By default as many as `window` takes,
            or none if gains are tuned.
        directions: the number of test directions for each mode; by default 128.
        starts: the number of starts, which run side by side.
        iterations: the number of gradient steps: by default 200, or 600 for a part of your own with
            over 20 numbers, or 1,000 for a schedule of gains.
        aim: the "rate" of isolation, "early" isolation, or "detection" of the study's faults.
        cost_weight: the rate that one unit of a trial's input energy is worth.
        loss: a function from a `Rollout` to the number to minimise, in place of the aim's.
        optimizer: an optax optimiser. By default Adam, with a rate that falls from 0.04.
        batch_size: the trials in each iteration, rounded up so that all injected modes get as many.
            By default 64, or more where trials share their sets, or as few as 8 for a large plant.
        scale: measure each array's steps in a unit that suits it. If false, the optimiser gets
            the arrays as they are.
        checkpoint: a file that keeps the progress. The same call goes on from there, also with
            more `iterations`. With `out`, one is kept beside the design until that is written.
        parameters: for a function, the argument to start from: floats and arrays, in any pytree.
        bounds: the (lower, upper) bounds on them, each one number or laid out like `parameters`.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `seed`. The descent runs in
            float32, but for a function in the study's own precision, unless `precision` is given.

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
    starts = whole_number(starts, "starts", 1)
    if directions is not None:
        directions = whole_number(directions, "directions", 1)
    if iterations is None:
        iterations = _usual_iterations(method, parts)
    iterations, goal = whole_number(iterations, "iterations", 1), aim_named(aim)
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", 1)
    if not isinstance(scale, bool | np.bool_):
        raise InputError(f"scale is {scale!r}. Give True or False.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer must be one of optax, with its rate, such as optax.adam(0.01).")
    out, checkpoint = (None if name is None else Path(name) for name in (out, checkpoint))
    _check_files(out, checkpoint)
    if goal.stops_at_alarm and changes.get("stop") is None:
        changes["stop"] = "alarm"

    family = None
    if callable(study):
        parameters = checked_parameters(parameters)
        family = Family.of(study, parameters, bounds, changes)
        first = checked_study(family.study(parameters))
    elif parameters is not None or bounds is not None:
        raise InputError("parameters and bounds need a function from parameters to a Study.")
    else:
        first = checked_study(load_study(study).replace(**changes))
    precision = first.precision or ("float32" if family is None else precision_of(first))
    say(f"Tuning on {describe_devices()}: compiling, and choosing the starts", progress)
    warn_of_unseen_gpu(progress)

    with first.naming_errors(), ThreadPoolExecutor(1) as background:
        design = None
        if method is None:
            parts = checked_parts(first, parts, goal, family is not None, bool(directions))
            design = blank_design(first, parts, window, directions or _DIRECTIONS)
        blank = _blank(first, family, design.method() if design else method, parameters)
        # No one gain sees every fault best, so for detection the Kalman filter is kept beside it.
        paired = goal.stops_at_alarm and not {"gain", "gains"}.isdisjoint(parts or ())
        goal = _with_cost(goal, cost_weight, first)
        recipe = Recipe(
            iterations, precision, goal, loss, optimizer, batch_size, bool(scale), paired
        )
        judge = Judge(first, family, blank, parts, recipe)
        stepper = Stepper(prepare_descent(first, blank, recipe, family), precision)
        judge.compile(stepper, background)
        trainer = Trainer(stepper, blank, recipe, starts, checkpoint, out)
        trainer.begin(functools.partial(chosen_starts, first, blank, design, recipe, starts))
        trainer.run(progress)

    say("Comparing the results with their starts", progress)
    start, best = judge.choose(trainer)
    if out is not None:
        notes = {"study": Path(first.source or "").name, "seed": first.seed, "aim": aim}
        save_design(out, Design.of(best.method), first.scenarios[0].problem, notes)
    trainer.close()
    tuned = judge.compare(trainer, start, best, progress)
    forget_conversions()
    if remark := tuned.violations():
        warnings.warn(remark, stacklevel=2)
    return tuned
