"""The relations between a plant's signals, and the bounds that its healthy logs keep to.

Each signal has four residuals, all linear in the last three rows. The tests are on their means over
several lengths, and on the means of their sizes, so each is a polytope that holds the healthy rows.
"""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

LAGS = 3
# A signal less: its mean, or its prediction from the past, from the other signals, or from both.
KINDS = ("level", "step", "static", "joint")
LEVEL, STEP, STATIC, JOINT = range(4)
TESTS = (*KINDS, *(f"{kind}_size" for kind in KINDS[STEP:]))
Table = Float[np.ndarray, "rows signals"]
Weights = Float[np.ndarray, "lags*signals kinds*signals"]


def lagged(table: Table) -> Float[np.ndarray, "rows-2 lags*signals"]:
    """Each row from the third on, beside the two before it."""
    rows = max(0, len(table) - LAGS + 1)
    return np.hstack([table[LAGS - 1 - lag :][:rows] for lag in range(LAGS)])


def weights_of(covariance: Float[np.ndarray, "lags*signals lags*signals"]) -> Weights:
    """What turns `lagged` rows into residuals, by least squares."""
    size, count = len(covariance), len(covariance) // LAGS
    precision = np.linalg.solve(covariance, np.eye(size, count))
    present = np.linalg.inv(covariance[:count, :count])
    step = precision @ np.linalg.inv(precision[:count])
    static = np.pad(present / np.diag(present), ((0, size - count), (0, 0)))
    return np.hstack([np.eye(size, count), step, static, precision / np.diag(precision)])


def tested(residuals: np.ndarray) -> Float[np.ndarray, "rows tests*signals"]:
    """The residuals, and then the sizes of all but the levels."""
    return np.hstack([residuals, np.abs(residuals[:, residuals.shape[1] // len(KINDS) :])])


@dataclass(frozen=True, eq=False)
class Relations:
    """What `fit` has found to hold between a log's signals: its outputs, and then its inputs."""

    inputs: int
    # Whether the study has no model beside them.
    alone: bool
    # A signal that wanders enters by its change from row to row.
    by_change: Bool[np.ndarray, " signals"]
    mean: Float[np.ndarray, " signals"]
    unit: Float[np.ndarray, " signals"]
    ranges: Float[np.ndarray, "2 signals"]
    last_digits: Float[np.ndarray, " signals"]
    # The most equal values in a row, or inf.
    still: Float[np.ndarray, " signals"]
    # Of `lagged` rows in standard units, with a ridge.
    covariance: Float[np.ndarray, "lags*signals lags*signals"]
    lengths: tuple[int, ...]
    # In standard units, with inf for what is not tested. A size counts from its typical value.
    bounds: Float[np.ndarray, "lengths tests*signals"]
    typical: Float[np.ndarray, " tests*signals"]
    # The signals' columns, if they are known.
    names: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """The number of signals."""
        return len(self.mean)

    @property
    def signal_names(self) -> tuple[str, ...]:
        """The `names`, or else y1, y2, ... and u1, u2, ..."""
        counts = {"y": self.count - self.inputs, "u": self.inputs}
        usual = tuple(f"{kind}{n + 1}" for kind, count in counts.items() for n in range(count))
        return self.names if len(self.names) == self.count else usual

    @functools.cached_property
    def weights(self) -> Weights:
        """See `weights_of`."""
        return weights_of(self.covariance)

    @property
    def is_size(self) -> Bool[np.ndarray, " tests*signals"]:
        """Which tests are on a residual's size."""
        return np.arange(len(TESTS) * self.count) >= len(KINDS) * self.count

    def standard(self, table: Table) -> Table:
        """The rows in standard units. The first change is unknown."""
        changes = np.diff(table, axis=0, prepend=np.nan)
        return (np.where(self.by_change, changes, table) - self.mean) / self.unit

    def rounding(self, last_digits: np.ndarray) -> Float[np.ndarray, " signals"]:
        """How far off each value may be, in a log with fewer digits than the fitted ones."""
        return np.where(last_digits > 1.5 * self.last_digits, last_digits / 2, 0)
