"""From healthy logs to a plant with calibrated bounds, and a judgement of it on held-out rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Means, Plant
from zonojax.errors import InputError
from zonojax.logs.fitting.arx import Equations, Regression, Structure
from zonojax.logs.fitting.margins import require_enough_rows, rounded_up
from zonojax.logs.fitting.mean_bounds import (
    Errors,
    MeanBounds,
    Place,
    bound_means,
    settled_errors,
    worst_row,
)
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.sets.zonotope import Zonotope

_FOLDS = 4
_ENOUGH_ROWS = 320
# The disturbance takes the whole error. The noise gets this share, so that no output's set is flat.
_NOISE_SHARE = 1e-3
_FEW_SETTLINGS = 10


class HeldOut(NamedTuple):
    """The last quarter of a log, as a model that has not seen it predicts it."""

    first: int
    measured: Errors
    one_step: Errors
    free_run: Errors


class Fitted(NamedTuple):
    """A fitted plant, and what is known of its quality."""

    plant: Plant
    structures: list[Structure]
    bounds: MeanBounds
    outliers: list[Place]
    held_out: list[HeldOut]
    warnings: list[str]

    def explained(self, kind: str) -> Float[np.ndarray, " outputs"]:
        """The share of each held-out output's variance that `one_step` or `free_run` explains."""
        measured, predicted = (
            np.concatenate([getattr(part, name) for part in self.held_out])
            for name in ("measured", kind)
        )
        with np.errstate(all="ignore"):
            left = np.nanmean((measured - predicted) ** 2, axis=0) / np.nanvar(measured, axis=0)
        return np.clip(np.nan_to_num(1 - left), 0, 1)


def _plant(equations: Equations, logs: Sequence[Samples], bounds: MeanBounds | None) -> Plant:
    A, B, C, *rests, drift = equations
    inputs, outputs = (np.concatenate([log[part] for log in logs]) for part in (1, 0))
    # A log may start anywhere between zero and far beyond all that has been seen.
    far_input, far_output = (
        np.abs(rest) + 3 * np.nanmax(np.abs(values - rest), axis=0)
        for values, rest in zip((inputs, outputs), rests)
    )
    terms = np.abs(A @ C.T) @ far_output + np.abs(B) @ far_input + C.T @ np.abs(drift)
    chains = np.eye(len(A), k=1) * (1 - C.sum(axis=0))
    initial = np.linalg.solve(np.eye(len(A)) - chains, terms) + C.T @ far_output
    error = far_output if bounds is None else bounds.radius[0]
    admissible = np.ptp(inputs, axis=0) / 2, (inputs.min(axis=0) + inputs.max(axis=0)) / 2
    return Plant(
        A,
        B if B.size else None,
        C,
        E=C.T,
        disturbance=Zonotope.box(error, drift),
        noise=Zonotope.box(rounded_up(_NOISE_SHARE * error)),
        initial_set=Zonotope.box(rounded_up(initial)),
        initial_state=np.zeros(len(A)),
        inputs=Zonotope.box(*admissible) if B.size else None,
        operating_input=rests[0] if B.size else None,
        operating_output=rests[1],
        means=bounds and Means(bounds.lengths, bounds.radius, A @ C.T),
    )


class _Predictor:
    def __init__(self, equations: Equations, logs: Sequence[Samples]) -> None:
        plant = _plant(equations, logs, None)
        self._model, self._gain = Model.of(plant), equations.A @ equations.C.T
        self._start = Box(np.zeros(len(self._gain)), np.asarray(plant.initial_set.radius))

    def errors(self, samples: Samples) -> Errors:
        return settled_errors(self._model, samples, self._start, self._gain)

    def held_out(self, samples: Samples) -> HeldOut:
        rows = len(samples.outputs)
        first = rows * (_FOLDS - 1) // _FOLDS
        with np.errstate(all="ignore"):
            runs = [
                Prediction(self._model, shown, self._start, self._gain).outputs[first:]
                for shown in (samples, samples.without(range(first, rows)))
            ]
        return HeldOut(first, samples.outputs[first:], *runs)


def _untested(equations: Equations, logs: Sequence[Samples]) -> Float[np.ndarray, " outputs"]:
    """A least bound on each error: the share of the inputs' effect that the logs cannot vouch for.

    A slow plant settles only a few times in its logs, however many rows they have, and its next
    run will differ. The share is a third, and falls in proportion once it has settled often.
    """
    A, B, C = equations[:3]
    inputs, chains = np.concatenate([samples.inputs for samples in logs]), C.argmax(axis=1)
    effect = np.abs(np.add.reduceat(B, chains)) @ np.ptp(inputs, axis=0)
    settlings = len(inputs) * abs(1 - spectral_radius(A))
    return effect / 3 / max(settlings / _FEW_SETTLINGS, 1)


def _check(logs: Sequence[Samples], output_names: Sequence[str]) -> None:
    for samples in logs:
        require_enough_rows(samples.outputs, output_names)
    outputs = np.concatenate([samples.outputs for samples in logs])
    for name, values in zip(output_names, outputs.T):
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(f"{name} never changes, so its error is unknown. Leave it out.")


def _warnings(
    found: Fitted, regression: Regression, errors: list, names: tuple[Sequence[str], Sequence[str]]
) -> list[str]:
    """What is wrong with the data, in sentences."""
    (inputs, outputs), plant, warnings = names, found.plant, []
    fitted, crossed = (np.abs(np.concatenate(version)) for version in errors)
    if len(fitted) < _ENOUGH_ROWS:
        warnings.append(f"{len(fitted)} rows are few. Small faults need {_ENOUGH_ROWS} or more.")
    moving = regression.varies[len(outputs) :]
    for name in np.array(inputs, object)[~moving]:
        warnings.append(f"{name} never changes, so its effect is unknown and taken as none.")
    if regression.inputs_move_together():
        warnings.append("Some inputs move together, so their effects cannot be told apart.")
    for index, (name, structure) in enumerate(zip(outputs, found.structures)):
        if moving.any() and found.explained("free_run")[index] < 0.2:
            warnings.append(f"The inputs explain little of {name} in the held-out rows.")
        if moving.any() and regression.lead(index, structure) > 1.5:
            warnings.append(
                f"{name} follows its own row's inputs. The relations watch that. For the model "
                "to see it too, move those inputs up by one row."
            )
        for poor in np.array(inputs, object)[regression.too_poor(structure)]:
            warnings.append(
                f"{poor} is too poor an input, like a sine or a ramp, to vouch for the model under "
                "others. Add a log with steps."
            )
        if crossed[:, index].mean() > 1.5 * fitted[:, index].mean():
            warnings.append(f"The model of {name} is much worse on rows that it has not seen.")
        if fitted[:, index].max() > 3 * np.sort(fitted[:, index])[-max(10, len(fitted) // 200)]:
            warnings.append(
                f"A few rows set the bounds of {name}. If they are outliers, ignore them with "
                "--outliers N, or outliers=N in Python."
            )
    if spectral_radius(np.asarray(plant.A.center)) > 1.001:
        warnings.append("The model is unstable. If the plant is not, the logs are too poor.")
    return list(dict.fromkeys(warnings))


def _identified(logs: Sequence[Samples], order: int | None) -> tuple[Regression, list, Equations]:
    """The regression on these logs, each output's structure, and the equations from all rows."""
    regression = Regression(logs, order)
    structures = [regression.structure(output) for output in range(logs[0].outputs.shape[1])]
    return regression, structures, regression.equations(structures, regression.places >= 0)


def _set_outliers_aside(logs: list[Samples], order: int | None, count: int) -> list[Place]:
    """Blank the rows that a first model predicts worst, and return their places."""
    predictor, aside = _Predictor(_identified(logs, order)[2], logs), []
    for _ in range(count):
        log, row = worst_row([predictor.errors(samples) for samples in logs])
        logs[log] = logs[log].without([row])
        aside.append((log, row))
    return aside


def _crossed_errors(regression: Regression, structures: list, logs: list[Samples]) -> list[Errors]:
    """Each quarter's errors under a model that was fitted without that quarter."""
    crossed = [np.zeros(one.outputs.shape) for one in logs]
    quarters = regression.places * _FOLDS // 1
    for fold in range(_FOLDS):
        # Each log leaves out another quarter, so that not all their start-ups go at once.
        seen = (quarters + regression.logs) % _FOLDS != fold
        predictor = _Predictor(regression.equations(structures, seen), logs)
        for log, (samples, found) in enumerate(zip(logs, crossed)):
            rows = (np.arange(len(found)) * _FOLDS // len(found) + log) % _FOLDS == fold
            found[rows] = predictor.errors(samples)[rows]
    return crossed


def fit_plant(
    logs: Sequence[Samples],
    names: tuple[Sequence[str], Sequence[str]],
    order: int | None,
    margin: float,
    outliers: int,
) -> Fitted:
    """The plant for logs with these names of inputs and outputs.

    Its bounds hold for its own errors, and for those of each quarter of the logs under a model
    fitted without that quarter.
    """
    logs = list(logs)
    _check(logs, names[1])
    aside = _set_outliers_aside(logs, order, outliers) if outliers else []
    _check(logs, names[1])
    regression, structures, equations = _identified(logs, order)
    predictor = _Predictor(equations, logs)
    errors = [predictor.errors(samples) for samples in logs]
    crossed = _crossed_errors(regression, structures, logs)
    bounds = bound_means([errors, crossed], margin, outliers, bool(names[0]))
    # The rounding of the written model is an error too, even for a plant with no noise.
    sizes = np.nanmax(np.abs(np.concatenate([samples.outputs for samples in logs])), axis=0)
    least = np.maximum(1e-6 * sizes, _untested(equations, logs))
    bounds = bounds._replace(radius=np.maximum(bounds.radius, rounded_up(least)))
    early = regression.equations(structures, regression.places * _FOLDS < _FOLDS - 1)
    held_out = [_Predictor(early, logs).held_out(samples) for samples in logs]
    fitted = Fitted(_plant(equations, logs, bounds), structures, bounds, aside, held_out, [])
    return fitted._replace(warnings=_warnings(fitted, regression, [errors, crossed], names))
