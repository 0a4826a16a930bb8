"""What the comparisons with exact optima share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from zonojax.core.diagnosis.bank import Bank, BankState
from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.observers.predictor import Predictor
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import float64_enabled, full_precision, in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.moments import Moment

T = TypeVar("T")
# Caps on the slow solves of one method, so that a verification ends within minutes.
SOLVES = 12
GLOBAL_SOLVES = 6
GLOBAL_SECONDS = 4.0


def spread(moments: Sequence[T], count: int) -> list[T]:
    """At most `count` moments, evenly spaced."""
    places = np.linspace(0, len(moments) - 1, min(count, len(moments)))
    return [moments[place] for place in places.astype(int)]


def shortfall(
    name: str, found: ArrayLike, best: ArrayLike, limit: float | None, below: float = 1e-6
) -> Check:
    """The relative shortfall of maxima. It fails if too large, or if a value passes its bound."""
    gaps = 1 - (np.asarray(found) + 1e-12) / (np.asarray(best) + 1e-12)
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) == 0:
        return Check(name, "no step to compare", None)
    finding = f"gap: median {np.median(gaps):.1e}, worst {gaps.max():.1e}, in {len(gaps)} solves"
    if gaps.min() < -below:
        return Check(
            name, f"{finding}; a value passes the certified bound by {-gaps.min():.1e}", False
        )
    return Check(name, finding, None if limit is None else bool(gaps.max() <= limit))


@eqx.filter_jit
@full_precision
def _apply(
    function: Callable,
    bank: Bank,
    state: BankState,
    after: BankState,
    inputs: tuple,
    mode: Any,
) -> PyTree:
    readings = zip((state.reading, after.reading), inputs)
    now, later = (
        take(bank.instants(state.alarm_step, reading, u), mode) for reading, u in readings
    )
    observer = cast(Predictor, bank.method.observer)
    estimate, memory = take(state.observers, mode)
    context = Context(state.step, mode)
    forecast = Forecast.of(estimate, now, later, context, memory, observer.fault_box)
    return function(forecast, observer.gain)


def on_forecast(function: Callable, moment: Moment) -> PyTree:
    """`function(forecast, rule)` in JAX, on the fast path's state."""
    case, step, mode = moment
    trace = in_precision(case.trace, "float64")
    before, after = (take(trace.banks, k) for k in (step, step + 1))
    inputs = trace.inputs[step], trace.pending[step + 1]
    bank = Bank(case.scenario.problem, case.method)
    with float64_enabled():
        return jax.device_get(_apply(function, bank, before, after, inputs, np.array(mode)))


def with_solvers(comparison: Callable, *arguments: object) -> list[Check]:
    """The comparison's checks, or a line on why its solver could not run."""
    try:
        return comparison(*arguments)
    except InputError as error:
        return [Check("exact optimum", f"skipped: {error}", None)]
