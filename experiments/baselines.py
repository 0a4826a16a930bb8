"""PCA, CVA and a CUSUM, as detectors that flag rows. Each is built from a list of healthy runs."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

Statistics = Callable[[np.ndarray], np.ndarray]


def _history(values: np.ndarray, count: int) -> np.ndarray:
    """Each row beside those before it, with the first row repeated before the start."""
    padded = np.pad(values, ((count - 1, 0), (0, 0)), mode="edge")
    return np.hstack([padded[count - 1 - lag :][: len(values)] for lag in range(count)])


def _rows(runs: list, count: int) -> tuple[Statistics, np.ndarray]:
    """What turns a log into standard rows with their history, and those of the healthy runs."""
    whole = np.vstack(runs)
    unit = np.where(np.ptp(whole, axis=0) > 0, whole.std(axis=0), 1)

    def prepared(values: np.ndarray) -> np.ndarray:
        return _history((values - whole.mean(axis=0)) / unit, count)

    return prepared, np.vstack([prepared(run)[count - 1 :] for run in runs])


def _held_out(fit: Callable[[np.ndarray], Statistics], rows: np.ndarray) -> np.ndarray:
    quarters = np.array_split(np.arange(len(rows)), 4)
    return np.vstack([fit(np.delete(rows, own, axis=0))(rows[own]) for own in quarters])


def pca(runs: list) -> Statistics:
    prepared, rows = _rows(runs, 1)
    _, singular, axes = np.linalg.svd(rows, full_matrices=False)
    variances = singular**2 / len(rows)
    kept = 1 + np.argmax(np.cumsum(variances) >= 0.9 * variances.sum())

    def statistics(rows: np.ndarray) -> np.ndarray:
        squares = (rows @ axes.T) ** 2
        return np.c_[squares[:, :kept] @ (1 / variances[:kept]), squares[:, kept:].sum(axis=1)]

    limits = np.percentile(statistics(rows), 99, axis=0) + 1e-9
    return lambda log: _history((statistics(prepared(log)) > limits).any(axis=1)[:, None], 6).all(
        axis=1
    )


def _canonical(rows: np.ndarray) -> Statistics:
    """T² of the states and of the rest of the past, and how far the future is from the states."""
    half, mean = rows.shape[1] // 2, rows.mean(axis=0)
    covariance = np.cov(rows.T) + 1e-4 * np.eye(2 * half)
    whiten = [
        np.linalg.inv(scipy.linalg.cholesky(block))
        for block in (covariance[:half, :half], covariance[half:, half:])
    ]
    left, correlations, right = np.linalg.svd(whiten[0].T @ covariance[:half, half:] @ whiten[1])
    states = int(np.clip((correlations > 0.5).sum(), 1, max(1, half // 2)))
    kept = correlations[:states]

    def statistics(rows: np.ndarray) -> np.ndarray:
        latest, earlier = np.split(rows - mean, 2, axis=1)
        now, past = (part @ whiten[1] @ right.T for part in (latest, earlier))
        misses = (latest @ whiten[0] @ left)[:, :states] - kept * past[:, :states]
        parts = now[:, :states] ** 2, now[:, states:] ** 2, misses**2 / (1 - kept**2)
        return np.column_stack([part.sum(axis=1) for part in parts])

    return statistics


def cva(runs: list) -> Statistics:
    prepared, rows = _rows(runs, 4)
    statistics, limits = _canonical(rows), 2.5 * _held_out(_canonical, rows).max(axis=0) + 1e-9
    return lambda log: (statistics(prepared(log)) > limits).any(axis=1) & (np.arange(len(log)) > 2)


def _one_step_errors(rows: np.ndarray) -> Statistics:
    count, mean = rows.shape[1] // 3, rows.mean(axis=0)
    covariance = np.cov(rows.T) + 1e-3 * np.eye(3 * count)
    weights = np.linalg.solve(covariance[count:, count:], covariance[count:, :count])
    return lambda rows: (rows - mean) @ np.vstack([np.eye(count), -weights])


def _sums(scores: np.ndarray, cap: np.ndarray | float) -> np.ndarray:
    """Both sides' sums. The cap lets them come down after a fault."""
    sums, found = np.zeros((2, scores.shape[1])), []
    for score in scores:
        sums = np.clip(sums + np.array([score, -score]) - 0.5, 0, cap)
        found.append(sums.max(axis=0))
    return np.array(found)


def cusum(runs: list) -> Statistics:
    prepared, rows = _rows(runs, 3)
    errors = _one_step_errors(rows)
    unit = errors(rows).std(axis=0) + 1e-6
    seen = [_sums(own / unit, np.inf) for own in (errors(rows), _held_out(_one_step_errors, rows))]
    limits = 3.75 * np.vstack(seen).max(axis=0) + 1e-3

    def flags(log: np.ndarray) -> np.ndarray:
        scores = errors(prepared(log)) / unit * (np.arange(len(log)) > 1)[:, None]
        return (_sums(scores, 1.2 * limits) > limits).any(axis=1)

    return flags
