"""From healthy logs to relations: one covariance matrix, and bounds from held-out rows."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from zonojax.logs.fitting.arx import filled
from zonojax.logs.fitting.fleet import with_offsets_apart
from zonojax.logs.fitting.gaps import left_out
from zonojax.logs.fitting.margins import FalseAlarms, require_enough_rows, rounded_up, widened
from zonojax.maths.relations.checking import runs
from zonojax.maths.relations.means import LEAST_DEVIATIONS, lengths_for, memory, moving_means
from zonojax.maths.relations.relations import (
    JOINT,
    LAGS,
    STEP,
    TESTS,
    Relations,
    Table,
    lagged,
    ratios,
    tested,
    weights_of,
)

_FOLDS = 4
# With many signals, a larger ridge keeps the relations from leaning on chance.
_RIDGE, _RIDGE_BESIDE_A_MODEL = 1e-2, 1e-4
# With fewer independent values, a signal enters by its changes, and a residual's bound is doubtful.
_WANDERS, _DRIFTS, _DRIFT_FACTOR = 10, 20, 4
_INTEGRATES = 4
_SIZE_DEVIATIONS, _SHORTEST_SIZE = 5, 16
_LEAST_BOUND = 1e-3
_BLOCK_NUMBERS = 400_000
_MEMORY_ROWS = 4000


def _without_gaps(table: Table) -> Table:
    table = table.copy() if np.isnan(table).any() else table
    for index in np.flatnonzero(np.isnan(table).any(axis=0)):
        table[:, index] = filled(table[:, index])
    return table


def _independent_values(tables: Sequence[Table]) -> Float[np.ndarray, " signals"]:
    """How many independent values the logs hold of each signal, at least."""
    stride = 1 + sum(map(len, tables)) // (4 * _MEMORY_ROWS)
    whole = np.concatenate([table[::stride] for table in tables])
    return len(whole) / memory(whole - whole.mean(axis=0))


def _still(tables: Sequence[Table], inputs: int, is_driven: bool) -> np.ndarray:
    """The longest run of equal values to allow, for the outputs that keep moving."""
    longest = np.max([[runs(column[:, None]).max() for column in t.T] for t in tables], axis=0)
    moves = longest <= (3 if is_driven else min(50, sum(map(len, tables)) / 20))
    moves[len(moves) - inputs :] = False
    return np.where(moves, 4 * longest + 20, np.inf)


def _blocks(tables: Sequence[Table], overlap: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The whole `lagged` rows in blocks, and each one's fold: its log, or with few a quarter."""
    block = max(512, _BLOCK_NUMBERS // (len(TESTS) * tables[0].shape[1]))
    for number, table in enumerate(tables):
        count = len(table) - LAGS + 1
        for first in range(0, count, block):
            rows = np.arange(max(0, first - overlap), min(count, first + block))
            quarters = rows * _FOLDS // count if len(tables) < _FOLDS else 0 * rows
            values = lagged(table[rows[0] : rows[-1] + LAGS])
            is_whole = ~np.isnan(values[:, :: table.shape[1]]).any(axis=1)
            if is_whole.any():
                yield values[is_whole], (quarters[is_whole] + number) % _FOLDS


class _Folds:
    """The relations of all rows, and those of the rows outside each fold."""

    def __init__(self, tables: Sequence[Table], ridge: float) -> None:
        size = LAGS * tables[0].shape[1]
        self._moments, self._ridge = np.zeros((_FOLDS, size + 1, size + 1)), ridge * np.eye(size)
        for rows, folds in _blocks(tables, 0):
            for fold in np.unique(folds):
                own = np.pad(rows[folds == fold], ((0, 0), (0, 1)), constant_values=1)
                self._moments[fold] += own.T @ own
        whole = self._moments.sum(axis=0)
        # As it is stored. The rounding is far below the ridge, and the bounds are found after it.
        self.covariance = np.round(self._fitted(whole)[1], 1 - int(np.log10(ridge / size)))
        self.weights = weights_of(self.covariance)
        others = [self._fitted(whole - own) for own in self._moments]
        self._others = [(mean, weights_of(covariance)) for mean, covariance in others]

    def _fitted(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = moments[-1, :-1] / moments[-1, -1]
        return mean, moments[:-1, :-1] / moments[-1, -1] - np.outer(mean, mean) + self._ridge

    def held_out(self, rows: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """The rows' tests under relations that have not seen them."""
        residuals = np.empty((len(rows), self.weights.shape[1]))
        for fold in np.unique(folds):
            mean, weights = self._others[fold]
            residuals[folds == fold] = (rows[folds == fold] - mean) @ weights
        return tested(residuals)


def _sample(tables: Sequence[Table], folds: _Folds) -> np.ndarray:
    """Held-out tests from the logs' starts, enough to find their spread and their memory."""
    found, count = [], 0
    for rows, own in _blocks(tables, 0):
        found.append(folds.held_out(rows, own))
        if (count := count + found[-1].size) > 10 * _BLOCK_NUMBERS:
            break
    return np.concatenate(found)


def _peaks(tables: Sequence[Table], folds: _Folds, relations: Relations) -> np.ndarray:
    """By length, each test's largest mean, in the fitted and the held-out rows."""
    peaks = np.zeros((len(relations.lengths), len(relations.typical)))
    for rows, own in _blocks(tables, relations.lengths[-1] - 1):
        for values in tested(rows @ folds.weights), folds.held_out(rows, own):
            means = moving_means(values - relations.typical, relations.lengths)
            lowest = ratios(means.min(axis=1), np.ones(1), relations.is_size)
            peaks = np.maximum(peaks, np.maximum(means.max(axis=1), lowest))
    return peaks


def _beside_a_model(spread: np.ndarray, inputs: int) -> np.ndarray:
    """The tests of a driven plant that hold whatever its inputs do, and that its model lacks."""
    spread = spread.reshape(len(TESTS), -1)
    kept = np.zeros(spread.shape, bool)
    kept[JOINT] = spread[JOINT] < spread[STEP] / 3
    kept[TESTS.index("joint_size")] = True
    kept[:, spread.shape[1] - inputs :] = False
    return kept.ravel()


def _size_floors(
    relations: Relations, lasts: np.ndarray, shares: np.ndarray, margin: float, is_driven: bool
) -> np.ndarray:
    """The least bound on each residual's mean size, in standard deviations of that mean.

    A residual's values stay alike for `lasts` rows, and a mean takes up its `shares` of the logs.
    """
    is_size, lengths = relations.is_size, np.array(relations.lengths)[:, None]
    # Among several real signals, the noise of one or another always swells for a while. With few,
    # the larger doubt is that of the typical size itself in a short log.
    for_short_logs = (1 + 8 * margin * np.sqrt(shares)) / 1.5
    floors = _SIZE_DEVIATIONS * np.maximum(3 - 2 / relations.count, for_short_logs)
    if is_driven:
        # A model's errors grow when its inputs get livelier.
        floors *= 1.5
    # A mean of few independent sizes is skewed, with a long upper tail.
    signed = np.r_[lasts[~is_size], lasts[~is_size][relations.count :]]
    is_skewed = lengths < _SHORTEST_SIZE * np.floor(signed)
    return floors * np.where(is_skewed, 1 + 1 / relations.count, 1)


def _bounded(
    relations: Relations, tables: Sequence[Table], folds: _Folds, margin: float
) -> tuple[Relations, FalseAlarms]:
    """The relations with their bounds, which are wider where few independent means were seen."""
    sample = _sample(tables, folds)
    rows = sum(int(np.isfinite(table[:, 0]).sum()) for table in tables)
    relations = dataclasses.replace(relations, typical=np.zeros(sample.shape[1]))
    is_size, lengths = relations.is_size, np.array(relations.lengths)[:, None]
    typical = np.round(sample.mean(axis=0) * is_size, 6)
    relations = dataclasses.replace(relations, typical=typical)
    spread, lasts = sample.std(axis=0), memory(sample - sample.mean(axis=0))
    spacing = np.maximum(lengths, lasts)
    is_driven = relations.inputs > 0 and not relations.alone
    factors = 1 + margin * (2 + 6 * is_driven + 8 * np.sqrt(spacing / rows))
    # More signals make more tests.
    many = 1 + (1 - 1 / relations.count) / 3
    factors *= many * np.where(rows / lasts < _DRIFTS, _DRIFT_FACTOR, 1)
    deviations = spread * np.sqrt(np.minimum(1, lasts / lengths))
    for_sizes = _size_floors(relations, lasts, spacing / rows, margin, is_driven) / factors
    floors = np.where(is_size, for_sizes, LEAST_DEVIATIONS) * deviations
    largest = np.maximum(_peaks(tables, folds, relations), _LEAST_BOUND)
    factors *= np.maximum(1, floors / largest)
    is_tested = ~is_size | (lengths >= _SHORTEST_SIZE)
    if not relations.alone:
        # The model bounds its own error of one step.
        is_tested[:, STEP * relations.count : (STEP + 1) * relations.count] = False
    if is_driven:
        is_tested &= _beside_a_model(spread, relations.inputs)
    bounds, arguments = (
        np.full(largest.shape, np.inf),
        (factors[is_tested], np.maximum(1, rows / spacing[is_tested])),
    )
    bounds[is_tested], risk = widened(largest[is_tested], *arguments, 0, spacing[is_tested])
    if not is_driven:
        levels = bounds[:, : relations.count]
        whole = [table[np.isfinite(table[:, 0])] for table in tables]
        levels[:], added = with_offsets_apart(levels, whole, relations.lengths, margin, many)
        risk = FalseAlarms.of_any([risk, added])
    return dataclasses.replace(relations, bounds=bounds), risk


def fit_relations(
    tables: Sequence[Table],
    names: Sequence[str],
    inputs: int,
    last_digits: np.ndarray,
    margin: float,
    alone: bool,
) -> tuple[Relations, FalseAlarms]:
    """The relations of these logs' signals, of which the last are `inputs`, and their risk."""
    for table in tables:
        require_enough_rows(table, names)
    still = _still(tables, inputs, inputs > 0 and not alone)
    unused = [left_out(table)[0] for table in tables]
    tables = [_without_gaps(table) for table in tables]
    low = np.min([table.min(axis=0) for table in tables], axis=0)
    high = np.max([table.max(axis=0) for table in tables], axis=0)
    independent = _independent_values(tables)
    by_change = (independent < _WANDERS) & (high > low)
    if inputs and not alone:
        # The inputs explain a slow output, unless it integrates them.
        by_change &= (independent < _INTEGRATES) & (np.arange(len(low)) < len(low) - inputs)
    tables = [table[1:] - by_change * table[:-1] for table in tables]
    rows = sum(map(len, tables))
    mean = np.sum([table.sum(axis=0) for table in tables], axis=0) / rows
    for table in tables:
        table -= mean
    unit = np.sqrt(sum(np.einsum("ij,ij->j", table, table) for table in tables) / rows)
    unit = rounded_up(np.where(unit > 1e-9 * np.abs(mean), unit, np.abs(mean) + 1))
    for table, is_unused in zip(tables, unused):
        table /= unit
        table[is_unused[1:] | is_unused[:-1]] = np.nan
    folds = _Folds(tables, _RIDGE if alone else _RIDGE_BESIDE_A_MODEL)
    unbounded = Relations(
        inputs=inputs,
        alone=alone,
        by_change=by_change,
        mean=mean,
        unit=unit,
        ranges=np.array([low, high]),
        last_digits=last_digits,
        still=still,
        covariance=folds.covariance,
        lengths=lengths_for(rows, max(map(len, tables))),
        bounds=np.zeros(0),
        typical=np.zeros(0),
    )
    return _bounded(unbounded, tables, folds, margin)
