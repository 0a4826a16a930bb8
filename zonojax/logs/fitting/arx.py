"""A linear model of a plant from its logs: least squares on past outputs and inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.core.systems.nominal import Matrix
from zonojax.errors import InputError
from zonojax.logs.reading.log import Samples
from zonojax.size_limits import check_limit

_HIGHEST_ORDER = 8
_LONGEST_DELAY = 30
_ROWS_A_COEFFICIENT = 5
_MOST_ROWS = 50_000


class Structure(NamedTuple):
    """One output's equation: its past outputs and inputs, and whether other outputs enter."""

    order: int
    taps: int
    # Each input's dead time.
    delays: tuple[int, ...]
    coupled: bool


class Equations(NamedTuple):
    """x⁺ = A x + B (u - u₀) + Cᵀ (drift + e),  y = C x + y₀, with e the error of one step."""

    A: Matrix
    B: Matrix
    C: Matrix
    operating_input: Float[np.ndarray, " inputs"]
    operating_output: Float[np.ndarray, " outputs"]
    drift: Float[np.ndarray, " outputs"]


def filled(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """With each missing value on the line between its neighbours."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.vectorize(lambda value: float(f"{value:.7g}") + 0.0, otypes=[float])(values)


class Regression:
    """The logs' rows, each beside the outputs and inputs before it, in standard units."""

    def __init__(self, logs: Sequence[Samples], order: int | None) -> None:
        tables = [np.c_[samples.outputs, samples.inputs] for samples in logs]
        whole, self._outputs = np.concatenate(tables), logs[0].outputs.shape[1]
        self._mean, self.spread = np.nanmean(whole, axis=0), np.nanstd(whole, axis=0)
        self.varies = np.nanmax(whole, axis=0) > np.nanmin(whole, axis=0)
        self._unit = np.where(self.varies, self.spread, 1)
        shortest = min(map(len, tables))
        self._orders = [order] if order else range(1, min(_HIGHEST_ORDER, shortest // 10) + 1)
        self._delays = range(min(_LONGEST_DELAY, shortest // 10) + 1 if logs[0].inputs.size else 1)
        self._lags = self._orders[-1] + self._delays[-1]
        stride, windows, gaps, places = -(-len(whole) // _MOST_ROWS), [], [], []
        for table in tables:
            standard = np.apply_along_axis(filled, 0, (table - self._mean) / self._unit)
            rows = np.arange(1, len(table), stride)
            before = rows[:, None] - np.arange(self._lags + 1)
            windows.append(standard[np.maximum(before, 0)] * self.varies)
            gaps.append(np.isnan(table)[np.maximum(before, 0)] | (before < 0)[..., None])
            places.append(rows / len(table))
        # By row, lag and signal, with the outputs first.
        self._windows, self._gaps = np.concatenate(windows), np.concatenate(gaps)
        # Each row's log, and how far through that it lies.
        self.logs = np.repeat(range(len(places)), list(map(len, places)))
        self.places: Float[np.ndarray, " rows"] = np.concatenate(places)

    def _terms(self, output: int, structure: Structure) -> Int[np.ndarray, "2 terms"]:
        """The lag and the signal of each term."""
        delays = dict.fromkeys(range(self._outputs) if structure.coupled else [output], 0)
        delays |= dict(enumerate(structure.delays, start=self._outputs))
        counts = [structure.order] * self._outputs + [structure.taps] * len(structure.delays)
        terms = [(d + 1 + lag, s) for s, d in delays.items() for lag in range(counts[s])]
        return np.array([term for term in terms if self.varies[term[1]]]).T

    def _usable(
        self, output: int, lags: np.ndarray, signals: np.ndarray
    ) -> Bool[np.ndarray, " rows"]:
        """The rows with no gap among their terms or, if those are few, with none in the output."""
        measured = ~self._gaps[:, 0, output]
        whole = measured & ~self._gaps[:, lags, signals].any(axis=1)
        return whole if whole.sum() >= measured.sum() / 3 else measured

    def structure(self, output: int) -> Structure:
        """The structure with the best Bayesian information criterion, by coordinate search."""
        inputs = self._windows.shape[2] - self._outputs
        widest = self._terms(
            output,
            Structure(self._orders[-1], self._orders[-1], (self._delays[-1],) * inputs, True),
        )
        rows = self._windows[self._usable(output, *widest)]
        if not len(rows):
            raise InputError("no row has the measurements that a model needs. Give fuller logs.")
        flat = (rows - rows.mean(axis=0)).reshape(len(rows), -1)
        gram = flat.T @ flat

        def score(structure: Structure) -> float:
            terms = np.ravel_multi_index(tuple(self._terms(output, structure)), rows.shape[1:])
            if _ROWS_A_COEFFICIENT * (len(terms) + 1) > len(rows):
                return np.inf
            weights = np.linalg.lstsq(gram[np.ix_(terms, terms)], gram[terms, output])[0]
            left = max(gram[output, output] - gram[terms, output] @ weights, 1e-12 * len(rows))
            # Dead time costs states, so it must earn its place too.
            cost = len(terms) + max(structure.delays, default=0) / 2
            return float(len(rows) * np.log(left) + cost * np.log(len(rows)))

        def best_delays(structure: Structure) -> Structure:
            for index in [*range(inputs)] * 2:
                before, after = structure.delays[:index], structure.delays[index + 1 :]
                tried = [structure._replace(delays=(*before, d, *after)) for d in self._delays]
                structure = min(tried, key=score)
            return structure

        couplings = [False, True][: self._outputs]
        kinds = [
            Structure(order, taps, (0,) * inputs, coupled)
            for order in self._orders
            for taps in sorted({1, min(2, order), min(3, order), order})
            for coupled in couplings
        ]
        best = min(map(best_delays, kinds), key=score)
        if score(best) == np.inf:
            raise InputError(
                f"{len(rows):,} usable rows are too few for so many coefficients. "
                "Give longer logs, fewer columns or a lower order."
            )
        return best

    def inputs_move_together(self) -> bool:
        """Whether one varying input is all but a combination of the others."""
        inputs = self._windows[:, 1, self._outputs :][:, self.varies[self._outputs :]]
        return inputs.shape[1] > 1 and bool(np.linalg.eigvalsh(np.corrcoef(inputs.T))[0] < 0.02)

    def too_poor(self, structure: Structure) -> Bool[np.ndarray, " inputs"]:
        """The varying inputs whose last few values all but follow from each other."""
        lags = min(max(3, structure.order + structure.taps), self._lags)
        recent = self._windows[self._lags :, 1 : lags + 1, self._outputs :].transpose(2, 0, 1)
        values = np.linalg.svd(recent - recent.mean(axis=1, keepdims=True), compute_uv=False)
        return (values[:, -1] < 1e-3 * values[:, 0]) & self.varies[self._outputs :]

    def lead(self, output: int, structure: Structure) -> float:
        """By what factor the error would shrink if a row's inputs acted on its own output."""
        lags, signals = self._terms(output, structure)
        rows = self._windows[self._usable(output, lags, signals)]
        known = np.c_[rows[:, lags, signals], np.ones(len(rows))]
        errors = [
            np.linalg.norm(rows[:, 0, output] - X @ np.linalg.lstsq(X, rows[:, 0, output])[0])
            for X in (known, np.c_[known, rows[:, 0, self._outputs :]])
        ]
        return float((errors[0] + 1e-6) / (errors[1] + 1e-6))

    def equations(
        self, structures: Sequence[Structure], chosen: Bool[np.ndarray, " rows"]
    ) -> Equations:
        """The fit to the chosen rows. Each output has a chain of states, one for each lag."""
        terms = [self._terms(output, own) for output, own in enumerate(structures)]
        firsts = np.cumsum([0, *(lags.max() for lags, _ in terms)])
        n, outputs = int(firsts[-1]), self._outputs
        check_limit("states", n, "Give fewer outputs or a lower order.")
        by_signal, constants = np.zeros((n, len(self._unit))), np.zeros(outputs)
        for output, (lags, signals) in enumerate(terms):
            rows = self._windows[chosen & self._usable(output, lags, signals)]
            known = np.c_[rows[:, lags, signals], np.ones(len(rows))]
            *weights, constant = np.linalg.lstsq(known, rows[:, 0, output], 1e-7)[0]
            unit = self._unit[output]
            by_signal[firsts[output] + lags - 1, signals] = weights / self._unit[signals] * unit
            constants[output] = constant * unit
        C, by_signal = np.eye(n)[firsts[:-1]], _rounded(by_signal)
        A = np.eye(n, k=1) * (1 - C.sum(axis=0)) + by_signal[:, :outputs] @ C
        # At rest under the mean input. If that is far off, as for an integrator, a drift is left.
        leak = np.eye(outputs) - np.add.reduceat(by_signal[:, :outputs], firsts[:-1])
        shift = np.linalg.lstsq(leak, constants)[0]
        near = (np.abs(shift) < 3 * self.spread[:outputs]).all() and np.allclose(
            leak @ shift, constants, atol=0
        )
        rest = self._mean[outputs:], self._mean[:outputs] + near * shift, (not near) * constants
        return Equations(A, by_signal[:, outputs:], C, *map(_rounded, rest))
