"""From the largest errors in a log to bounds with a margin, and the false alarms to expect."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zonojax.errors import InputError

_FEWEST_ROWS = 40


def valid_margin(margin: float) -> float:
    """The fraction by which a user wants the bounds widened."""
    if not 0 <= float(margin) < np.inf:
        raise InputError(f"margin is {margin}. Give 0 or more, such as 0.25 for 25%.")
    return float(margin)


def rounded_up(values: np.ndarray) -> np.ndarray:
    """To three significant digits."""
    return np.vectorize(lambda value: float(f"{value * 1.005:.3g}"), otypes=[float])(values)


class FalseAlarms(NamedTuple):
    """Bounds on the expected false alarms a row, if the plant stays as it was in the logs.

    Attributes:
        light_tails: if large errors get rarer at least as fast as an exponential tail has it.
        any_tails: whatever the errors' distribution, and so with no credit for the margin.
    """

    light_tails: float
    any_tails: float

    @classmethod
    def of_any(cls, risks: Sequence["FalseAlarms"]) -> "FalseAlarms":
        """The rates for several bounds, any of which raises an alarm."""
        return cls(*(min(1, float(sum(rates))) for rates in zip(*risks)))

    def lines(self) -> list[str]:
        """The rates in words."""
        light, heavy = (f"{float(f'{1 / max(rate, 1e-7):.2g}'):,.0f}" for rate in self)
        usual = (
            f"Expect at most one false alarm in {light} rows, "
            "for noise with Gaussian or exponential tails."
        )
        if light == heavy:
            rates = [f"Expect at most one false alarm in {heavy} rows."]
        elif self.any_tails > 0.2:
            rates = [
                usual,
                "If very large errors are more common than that, no rate can be given.",
            ]
        else:
            rates = [usual, f"For any other noise, expect at most one in {heavy} rows."]
        return [*rates, "That rests on the plant staying as it was in these logs, with no drift."]


def _chance_to_pass(factor: float, count: float, aside: int) -> float:
    """That a sample passes `factor` times the largest of `count` others, bar `aside` of them.

    The chance u of passing the largest itself is Beta distributed, and a light tail makes that of
    passing the multiple at most u to the power of the factor.
    """
    rank = min(aside, count) + 1
    total = count + 1
    gammas = [math.lgamma(x) for x in (rank + factor, total, rank, total + factor)]
    return math.exp(gammas[0] + gammas[1] - gammas[2] - gammas[3])


def widened(
    largest: np.ndarray, factor: ArrayLike, count: ArrayLike, aside: int, spacing: ArrayLike = 1
) -> tuple[np.ndarray, FalseAlarms]:
    """Bounds at `factor` times the `largest` errors, and their risk.

    Each is the largest of `count` independent samples, `spacing` rows apart, bar `aside` of them.
    """
    risks = [
        FalseAlarms(*(_chance_to_pass(times, samples, aside) / rows for times in (own, 1)))
        for own, samples, rows in np.broadcast(factor, count, spacing)
    ]
    return rounded_up(np.multiply(factor, largest)), FalseAlarms.of_any(risks)


def require_enough_rows(values: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a log in which some column has too few values to bound its errors."""
    for name, count in zip(names, (~np.isnan(values)).sum(axis=0)):
        if count < _FEWEST_ROWS:
            raise InputError(
                f"a log has {count} measurements of {name}. Give at least {_FEWEST_ROWS}."
            )
