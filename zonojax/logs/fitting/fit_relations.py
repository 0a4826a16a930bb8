"""From healthy logs to relations: one covariance matrix, and bounds from held-out rows."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from zonojax.logs.fitting.arx import filled
from zonojax.logs.fitting.fleet import with_offsets_apart
from zonojax.logs.fitting.gaps import left_out, warnings_of_gaps
from zonojax.logs.fitting.margins import FalseAlarms, require_enough_rows, rounded_up, widened
from zonojax.logs.fitting.mean_bounds import LEAST_DEVIATIONS, largest_means, margin_factor
from zonojax.maths.relations.checking import runs
from zonojax.maths.relations.means import correlation_time, lengths_for
from zonojax.maths.relations.relations import (
    JOINT,
    LAGS,
    STEP,
    TESTS,
    Relations,
    Table,
    lagged,
    tested,
    weights_of,
)

_FOLDS = 4
# With many signals, a larger ridge keeps the relations from leaning on chance.
_RIDGE = 1e-2
_RIDGE_BESIDE_A_MODEL = 1e-4
# A signal with fewer independent values than this wanders, and enters by its changes.
_WANDERS = 10
# The same for the output of a driven model, which then integrates its inputs.
_INTEGRATES = 4
# A residual with fewer independent values than this drifts, and its bound is multiplied.
_DRIFTS = 20
_DRIFT_FACTOR = 4
# The multiples of the user's margin. New inputs bring out new errors in a driven plant.
_MARGINS = 2
_MARGINS_IF_DRIVEN = 8
# A mean size is tested over at least so many rows, and allowed at least so many deviations.
_SHORTEST_SIZE = 16
_SIZE_DEVIATIONS = 5
# A model's errors grow when its inputs get livelier.
_SIZE_FACTOR_IF_DRIVEN = 1.5
# Beside a driven model, a joint residual is tested if it is so many times below the step's.
_JOINT_GAIN = 3
# An output keeps moving if no run of equal values is longer: if driven, and otherwise.
_LONGEST_RUN_IF_DRIVEN = 3
_LONGEST_RUN = 50
_LONGEST_RUN_SHARE = 0.05
# It is frozen after a multiple of its longest run, and some rows more.
_FROZEN_FACTOR = 4
_FROZEN_ROWS = 20
_LEAST_BOUND = 1e-3
_BLOCK_NUMBERS = 400_000
_MEMORY_ROWS = 16_000


def _without_gaps(table: Table) -> Table:
    table = table.copy() if np.isnan(table).any() else table
    for index in np.flatnonzero(np.isnan(table).any(axis=0)):
        table[:, index] = filled(table[:, index])
    return table


def _independent_values(tables: Sequence[Table]) -> Float[np.ndarray, " signals"]:
    """How many independent values the logs hold of each signal, at least."""
    stride = 1 + sum(map(len, tables)) // _MEMORY_ROWS
    whole = np.concatenate([table[::stride] for table in tables])
    return len(whole) / correlation_time(whole - whole.mean(axis=0))


def _still(tables: Sequence[Table], inputs: int, is_driven: bool) -> np.ndarray:
    """The longest run of equal values to allow, for the outputs that keep moving."""
    longest = np.max([[runs(column[:, None])[0].max() for column in t.T] for t in tables], axis=0)
    undriven = min(_LONGEST_RUN, _LONGEST_RUN_SHARE * sum(map(len, tables)))
    moves = longest <= (_LONGEST_RUN_IF_DRIVEN if is_driven else undriven)
    moves[len(moves) - inputs :] = False
    return np.where(moves, _FROZEN_FACTOR * longest + _FROZEN_ROWS, np.inf)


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
        self._moments = np.zeros((_FOLDS, size + 1, size + 1))
        self._ridge = ridge * np.eye(size)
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


def _beside_a_model(spread: np.ndarray, inputs: int) -> np.ndarray:
    """The tests of a driven plant that hold whatever its inputs do, and that its model lacks."""
    spread = spread.reshape(len(TESTS), -1)
    kept = np.zeros(spread.shape, bool)
    kept[JOINT] = spread[JOINT] < spread[STEP] / _JOINT_GAIN
    kept[TESTS.index("joint_size")] = True
    kept[:, spread.shape[1] - inputs :] = False
    return kept.ravel()


def _size_floors(
    relations: Relations, lasts: np.ndarray, independent: np.ndarray, margin: float
) -> np.ndarray:
    """The least bound on each residual's mean size, in standard deviations of that mean.

    A residual's values stay alike for `lasts` rows, and the logs hold so many `independent` means.
    """
    # Among several real signals, the noise of one or another always swells for a while: from 1 for
    # one signal up to 3. With few, the larger doubt is that of the typical size in a short log.
    for_many_signals = 3 - 2 / relations.count
    for_short_logs = margin_factor(margin, 0, independent) / 1.5
    floors = _SIZE_DEVIATIONS * np.maximum(for_many_signals, for_short_logs)
    # A mean of few independent sizes is skewed, with a long upper tail.
    signed = lasts[~relations.is_size]
    signed = np.r_[signed, signed[relations.count :]]
    is_skewed = np.array(relations.lengths)[:, None] < _SHORTEST_SIZE * np.floor(signed)
    return floors * np.where(is_skewed, 1 + 1 / relations.count, 1)


def _bounded(
    relations: Relations, tables: Sequence[Table], folds: _Folds, margin: float
) -> tuple[Relations, FalseAlarms]:
    """The relations with their bounds, which are wider where few independent means were seen."""
    sample = _sample(tables, folds)
    rows = sum(int(np.isfinite(table[:, 0]).sum()) for table in tables)
    is_size = relations.is_size
    is_driven = relations.inputs > 0 and not relations.alone
    lengths = np.array(relations.lengths)[:, None]
    typical = np.round(sample.mean(axis=0) * is_size, 6)
    spread = sample.std(axis=0)
    lasts = correlation_time(sample - sample.mean(axis=0))
    spacing = np.maximum(lengths, lasts)
    factors = margin_factor(margin, _MARGINS_IF_DRIVEN if is_driven else _MARGINS, rows / spacing)
    # More signals make more tests, for which the bounds grow by up to a third.
    many = 1 + (1 - 1 / relations.count) / 3
    factors *= many * np.where(rows / lasts < _DRIFTS, _DRIFT_FACTOR, 1)
    deviations = spread * np.sqrt(np.minimum(1, lasts / lengths))
    for_sizes = _size_floors(relations, lasts, rows / spacing, margin)
    for_sizes *= _SIZE_FACTOR_IF_DRIVEN if is_driven else 1
    floors = np.where(is_size, for_sizes / factors, LEAST_DEVIATIONS) * deviations
    fitted_and_held_out = (
        values - typical
        for block, own in _blocks(tables, relations.lengths[-1] - 1)
        for values in (tested(block @ folds.weights), folds.held_out(block, own))
    )
    largest = largest_means(fitted_and_held_out, relations.lengths, is_size)
    largest = np.maximum(largest, _LEAST_BOUND)
    factors *= np.maximum(1, floors / largest)
    is_tested = ~is_size | (lengths >= _SHORTEST_SIZE)
    if not relations.alone:
        # The model bounds its own error of one step.
        is_tested[:, STEP * relations.count : (STEP + 1) * relations.count] = False
    if is_driven:
        is_tested &= _beside_a_model(spread, relations.inputs)
    bounds = np.full(largest.shape, np.inf)
    spacing = spacing[is_tested]
    counts = np.maximum(1, rows / spacing)
    bounds[is_tested], risk = widened(largest[is_tested], factors[is_tested], counts, 0, spacing)
    if not is_driven:
        levels = bounds[:, : relations.count]
        whole = [table[np.isfinite(table[:, 0])] for table in tables]
        levels[:], added = with_offsets_apart(levels, whole, relations.lengths, margin, many)
        risk = FalseAlarms.of_any([risk, added])
    return dataclasses.replace(relations, bounds=bounds, typical=typical), risk


def fit_relations(
    tables: Sequence[Table],
    names: Sequence[str],
    inputs: int,
    last_digits: np.ndarray,
    margin: float,
    alone: bool,
) -> tuple[Relations, FalseAlarms, list[str]]:
    """The relations of these signals, of which the last are `inputs`; their risk; and warnings."""
    for table in tables:
        require_enough_rows(table, names)
    still = _still(tables, inputs, inputs > 0 and not alone)
    unused, filled_in = zip(*map(left_out, tables))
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
    return *_bounded(unbounded, tables, folds, margin), warnings_of_gaps(filled_in, names)
