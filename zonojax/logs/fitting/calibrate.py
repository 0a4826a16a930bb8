"""The smallest noise and disturbance bounds that explain healthy logs."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Float

from zonojax.core.systems.delayed_start import initial_set_of
from zonojax.core.systems.dynamics import disturbance_matrix
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.core.systems.plant import Means, Plant
from zonojax.errors import InputError
from zonojax.logs.fitting.bounds_lp import Programme, Track
from zonojax.logs.fitting.linearised import filtered_track, track_through
from zonojax.logs.fitting.margins import FalseAlarms, widened
from zonojax.logs.fitting.mean_bounds import Place, bound_means, settled_errors, worst_row
from zonojax.logs.reading.log import Log, Samples, rows_in_words
from zonojax.logs.reading.prediction import Box
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.precision import in_precision
from zonojax.maths.numerics.pytrees import stack, take
from zonojax.maths.runtime.devices import sequentially
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.records import Record
from zonojax.studies.parsing.toml_text import toml_lines

_SEGMENT_ROWS = 2000
_OVERLAP_ROWS = 200
_SOLVER_TOLERANCE = 1e-6
_RELINEARISATIONS = 2
_REFITS = 2
Vector = Float[np.ndarray, " _"]


@dataclasses.dataclass(repr=False)
class Calibration(Record):
    """Estimated bounds, as boxes with their margin included. Print it for a study file's lines.

    Attributes:
        disturbance, noise, margin, rows: the bounds, their margin, and the rows behind them.
        means: the plant's `Means`, if it has such or they were asked for.
        setters, outliers: the rows that set the bounds and those set aside, in words.
        false_alarms: the rates a row to expect, for `light_tails` and for `any_tails`.

    It unpacks into its first four attributes.
    """

    _fields = ("disturbance", "noise", "margin", "rows")

    disturbance: Zonotope
    noise: Zonotope
    margin: float
    rows: int
    means: Means | None = None
    setters: str = ""
    outliers: str = ""
    false_alarms: FalseAlarms | None = None

    def __repr__(self) -> str:
        comments = [
            f"An estimate: the least bounds that explain {self.rows:,} rows, "
            f"plus {self.margin:.0%}.",
            "The guarantee rests on them. If the plant ever exceeds them, an alarm can be false.",
        ]
        if self.setters:
            comments.append(f"The largest errors, which decide the bounds, are at {self.setters}.")
        if self.outliers:
            comments.append(f"Set aside as outliers: {self.outliers}.")
        if self.false_alarms:
            comments += self.false_alarms.lines()
        means = {} if self.means is None else {"means": vars(self.means)}
        bounds = toml_lines("", disturbance=self.disturbance, noise=self.noise, **means)
        return "\n".join([*(f"# {comment}" for comment in comments), *bounds])


def _first_guess(plant: Nominal, sizes: Vector) -> Vector:
    """Radii at which each entry of the disturbance and the noise alone moves an output this far."""
    A, _, C, E, F = plant
    A = A / max(1, spectral_radius(A))
    sensing = C / sizes[:, None]
    effects = np.abs(F / sizes[:, None]).max(axis=0)
    for _ in range(len(A)):
        effects, sensing = np.maximum(effects, np.abs(sensing @ E).max(axis=0)), sensing @ A
    return np.where(effects > 0, 1 / np.where(effects > 0, effects, 1), 0)


def _scaled(plant: Nominal, radii: Vector) -> Nominal:
    return plant._replace(E=plant.E * radii, F=plant.F * radii)


def _costs(plant: Nominal, radii: Vector) -> Vector:
    """How much a unit of each radius raises the Kalman filter's thresholds, relatively."""
    gain = _scaled(plant, radii).kalman_gain()
    driven, effect = plant.E - gain @ plant.F, np.abs(plant.F)
    for _ in range(2000):
        effect = effect + np.abs(plant.C @ driven)
        driven = (plant.A - gain @ plant.C) @ driven
    return (effect / np.maximum(effect @ radii, 1e-300)[:, None]).sum(axis=0)


def _typical(values: Float[np.ndarray, "rows outputs"], floor: Vector) -> Vector:
    """Each column's mean size, over the entries that it has."""
    known = np.isfinite(values)
    means = np.abs(np.where(known, values, 0)).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.maximum(means, floor)


def _least_radii(
    nominal: Nominal, model: Model, initial: Zonotope, logs: list[Samples]
) -> tuple[Vector, list[Place]]:
    """The radii that cost the thresholds least, and the rows that last raised each.

    One linear programme finds the radii and the states together. Its units and costs come from
    the logs, and not from the plant's present radii. Long logs are cut into overlapping segments,
    each of which may only raise the radii.
    """
    guess = _guess(nominal, model, initial, logs)
    scaled = _scaled(nominal, guess)
    tracks = [_track(scaled, model, initial, samples) for samples in logs]
    programmes = [Programme(model, scaled, track) for track in tracks]
    for _ in range(0 if model.maps is None else _RELINEARISATIONS):
        _least_shares(programmes, initial)
        tracks = [track_through(model, one.track.samples, one.states) for one in programmes]
        programmes = [Programme(model, scaled, track) for track in tracks]
    shares, setters = _least_shares(programmes, initial)
    return (np.maximum(shares, 0) + _SOLVER_TOLERANCE) * guess, setters


def _track(scaled: Nominal, model: Model, initial: Zonotope, log: Samples) -> Track:
    if model.maps is None:
        return Track.of(model, initial, log, scaled.kalman_gain())
    return filtered_track(model, initial, log, scaled)


def _least_shares(programmes: list[Programme], initial: Zonotope) -> tuple[Vector, list[Place]]:
    """The radii as multiples of the guess. A first solve sets the costs of the rest."""
    scaled = programmes[0].plant
    none, setters = np.zeros(scaled.E.shape[1]), dict[int, Place]()
    shares = programmes[0].solve(slice(_SEGMENT_ROWS), _costs(scaled, none + 1), none, initial)[0]
    costs, shares = _costs(scaled, np.maximum(shares, 0.1 * shares.max() + 1e-6)), none
    for log, programme in enumerate(programmes):
        last = max(1, len(programme.states) - _OVERLAP_ROWS)
        for start in range(0, last, _SEGMENT_ROWS - _OVERLAP_ROWS):
            rows, origin = slice(start, start + _SEGMENT_ROWS), None if start else initial
            raised, row = programme.solve(rows, costs, shares, origin)
            setters |= dict.fromkeys(
                np.flatnonzero(raised > shares + _SOLVER_TOLERANCE), (log, row)
            )
            shares = raised
    return shares, list(setters.values())


def _guess(nominal: Nominal, model: Model, initial: Zonotope, logs: list[Samples]) -> Vector:
    outputs = np.concatenate([samples.outputs for samples in logs])
    level = _typical(outputs, np.zeros(1))
    floor = np.where(level > 0, 1e-10 * level, 1)
    radii = _first_guess(nominal, _typical(np.diff(outputs, axis=0), 1e6 * floor))
    innovations = [_track(_scaled(nominal, radii), model, initial, log).innovations for log in logs]
    return _first_guess(nominal, _typical(np.concatenate(innovations), floor))


def _at_best_fit(nominal: Nominal, model: Model, initial: Zonotope, logs: list[Samples]) -> Model:
    """The model with the one value of each tolerance at which a filter predicts the logs best."""
    tolerances = model.tolerances
    assert tolerances is not None

    def fixed(theta: Vector) -> Model:
        with sequentially():
            return in_precision(model.fixed(tolerances, theta), "float64")  # type: ignore[arg-type]

    def errors(theta: Vector, scaled: Nominal, unit: Vector | float = 1.0) -> np.ndarray:
        own = fixed(theta)
        starts = (take(log, slice(_SEGMENT_ROWS)) for log in logs)
        found = np.concatenate([_track(scaled, own, initial, log).innovations for log in starts])
        return np.nan_to_num(found / unit).ravel()

    theta = np.zeros(tolerances.count)
    for _ in range(_REFITS):
        scaled = _scaled(nominal, _guess(nominal, fixed(theta), initial, logs))
        unit = _typical(errors(theta, scaled).reshape(-1, model.sizes[2]), np.full(1, 1e-300))
        options = {"bounds": (-1, 1), "loss": "soft_l1", "ftol": 1e-4, "max_nfev": 20}
        theta = scipy.optimize.least_squares(errors, theta, args=(scaled, unit), **options).x
    return fixed(theta)


def calibrate_bounds(
    plant: Plant, mode: Mode, named: dict[str, Log], margin: float, outliers: int, means: bool
) -> Calibration:
    """The bounds with which `mode` explains the logs, but for so many rows."""
    if plant.scheduling is not None:
        raise InputError("calibration needs a plant without scheduling.")
    if mode.disturbance is not None:
        raise InputError(
            f"mode {mode.name!r} has its own disturbance, which would hide the calibrated one. "
            "Move it to the plant."
        )
    model, E = Model.of(plant, mode), disturbance_matrix(plant, mode)
    if means:
        model.require_linear("a bound on means")
    if model.lag and (means or model.maps is not None):
        raise InputError(
            "with input_delay or output_delay, calibration takes no equations or means."
        )
    E = np.pad(E, ((0, model.sizes[0] - len(E)), (0, 0)))
    (n, count), initial = E.shape, initial_set_of(plant, stack([model]))
    entries = scipy.linalg.block_diag(E, plant.F)
    nominal = Nominal.of(model)._replace(E=entries[:n], F=entries[n:])
    logs, aside = [log.samples(plant) for log in named.values()], list[Place]()
    rows = sum(len(log.outputs) for log in named.values())
    if 10 * outliers > rows:
        raise InputError(f"outliers is {outliers}, of {rows:,} rows. Give a tenth at most.")

    def errors(gain: Matrix, of: Model) -> list:
        return [settled_errors(of, samples, Box.around(initial), gain) for samples in logs]

    # The means are those of the predictor for the stated model.
    stated = model
    # Tolerances stay put, so they must not explain the noise by changing from row to row.
    if model.tolerances is not None:
        model = _at_best_fit(nominal, model, initial, logs)
        nominal = Nominal.of(model)._replace(E=nominal.E, F=nominal.F)
    for _ in range(outliers):
        scaled = _scaled(nominal, _guess(nominal, model, initial, logs))
        if model.maps is None:
            aside.append(worst_row(errors(scaled.kalman_gain(), model)))
        else:
            tracked = (_track(scaled, model, initial, log).innovations for log in logs)
            settled = [np.nan_to_num(e) * (np.arange(len(e)) > 2 * n)[:, None] for e in tracked]
            aside.append(worst_row(settled))
        logs[aside[-1][0]] = logs[aside[-1][0]].without(aside[-1][1:])
    least, setters = _least_radii(nominal, model, initial, logs)
    # Each radius rests on one stretch of rows. A new row is as likely as any to be in its place.
    radii, risk = widened(least, 1 + margin, rows, len(least) - 1 + outliers)
    found_means = None
    if means or plant.means is not None:
        gain = plant.means.gain if plant.means else _scaled(nominal, least).kalman_gain()
        bounds = bound_means([errors(gain, stated)], margin, outliers, plant.sizes[1] > 0)
        found_means, setters = Means(bounds.lengths, bounds.radius, gain), setters + bounds.setters
        risk = FalseAlarms.of_any([risk, bounds.false_alarms])
    disturbance = Zonotope.box(radii[:count], plant.disturbance.center[:count])
    noise = Zonotope.box(radii[count:], plant.noise.center)
    words = rows_in_words(named, setters), rows_in_words(named, aside)
    # Nothing is known of the tails of what a linear programme has found.
    risk = risk._replace(light_tails=risk.any_tails)
    return Calibration(disturbance, noise, margin, rows, found_means, *words, risk)
