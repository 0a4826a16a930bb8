"""Checks that the controller alone keeps the limits, or says which limits would do."""

import decimal
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zonojax.core.control.closed_loop import flow_of
from zonojax.core.control.limits import FAR, signal_names
from zonojax.core.control.loop import Certificates, Loop, reason_for_no_promise
from zonojax.core.control.stability import unstable_pole
from zonojax.core.control.tubes import Obstacle
from zonojax.core.systems.model import Model
from zonojax.errors import InfeasibleError, TooLargeError
from zonojax.maths.numerics.pytrees import take
from zonojax.size_limits import LIMITS

_OTHERWISE = "Or set filter = false for each method, to count the violations with no promise."
# The printed limits serve float32 too, unless that widens them by more than this share.
_SPARED_FOR_FLOAT32 = 0.005


class Start(NamedTuple):
    """A loop with its modes' stacked models and names, and words that say which cell it is."""

    loop: Loop
    models: Model
    names: Sequence[str]
    place: str = ""


def _proved(loop: Loop) -> Certificates:
    assert loop.certificates is not None
    return loop.certificates


def ranges(loop: Loop, precision: str) -> Float[np.ndarray, "modes 2 signals"]:
    """The lowest and highest value that each watched signal can ever take, with no probe."""
    sides, rounding, _, _ = _proved(loop).reachable
    return (sides + float(np.finfo(precision).eps) * rounding[:, None]) * np.array([[-1], [1]])


def _where(start: Start, mode: int) -> str:
    late = ", if it may start late" if _proved(start.loop).of_covers is not None and mode else ""
    return f"the mode {start.names[mode]!r}{start.place}{late}"


def _check_bounded(start: Start) -> None:
    """Refuse a loop for which no limits would do, and say what stands in the way."""
    reachable = _proved(start.loop).reachable
    if not reachable.obstacle.any():
        return
    mode = int(np.flatnonzero(reachable.obstacle)[0])
    where = _where(start, mode)
    if reachable.obstacle[mode] == Obstacle.TOO_SLOW:
        limit = "numbers in a proof of the limits"
        raise TooLargeError(
            f"limits: too many {limit}: the loop settles so slowly in {where} that it takes over "
            f"the limit of {LIMITS[limit]:,}. Use fewer states, a longer sample time or a faster "
            f"controller. {_OTHERWISE}"
        )
    mends = {
        Obstacle.UNSTABLE: "Change the controller: check its sign, and lower its gains.",
        Obstacle.WIDE_INTERVALS: "Change the controller, or narrow that mode.",
        Obstacle.UNMOVED_STATE: (
            f"The plant's state {reachable.state[mode] + 1} does not settle, and the feedback "
            "leaves it as it is. Let the controller observe and move it, or leave it out of the "
            "limits or the model."
        ),
    }
    raise InfeasibleError(
        f"limits: the controller alone cannot be shown to keep the loop stable in {where}, so "
        f"no limits would do. {mends[Obstacle(int(reachable.obstacle[mode]))]} {_OTHERWISE}"
    )


def _outwards(value: float, width: float, side: int) -> str:
    """The value, rounded outwards to about a thousandth of the width."""
    width = max(width, 1e-11 * abs(value), 1e-290)
    unit = decimal.Decimal(10) ** math.floor(math.log10(width) - 2.5)
    units = math.floor(decimal.Decimal(side * value + 1e-6 * width) / unit) + 1
    return f"{float(side * units * unit):.15g}"


def _signal_names(loop: Loop) -> list[str]:
    """What messages call the watched signals."""
    watched = np.asarray(_proved(loop).watched)
    inputs, outputs = loop.law.D.shape
    names = signal_names(outputs, watched.shape[1] - outputs - inputs)
    names += [f"input {i + 1}" for i in range(inputs)]

    def name(row: np.ndarray) -> str:
        (used,) = np.nonzero(row)
        if len(used) == 1 and row[used[0]] == 1:
            return names[used[0]]
        return " ".join(f"{row[index]:+.3g} × {names[index]}" for index in used)

    return [name(row) for row in watched]


def _failures(loop: Loop, precision: str) -> Bool[np.ndarray, "modes signals"]:
    """For each mode and watched signal, whether it may leave its ends."""
    found = ranges(loop, precision)
    lower, upper = np.asarray(_proved(loop).ends)
    return ~((found[:, 0] >= lower) & (found[:, 1] <= upper))


def _needs(loops: Sequence[Loop], precision: str) -> dict[str, tuple[float, float]]:
    """Each signal's range over all cells and modes."""
    needs: dict[str, tuple[float, float]] = {}
    for loop in loops:
        found = ranges(loop, precision)
        lows = found[:, 0].min(axis=0)
        highs = found[:, 1].max(axis=0)
        for name, low, high in zip(_signal_names(loop), lows, highs):
            lowest, highest = needs.get(name, (low, high))
            needs[name] = min(low, lowest), max(high, highest)
    return needs


def _narrowest(loops: Sequence[Loop], precision: str) -> str:
    """The sentences that give limits which would do, for the signals whose own do not."""
    failing = {
        name
        for loop in loops
        for name, fails in zip(_signal_names(loop), _failures(loop, precision).T)
        if fails.any()
    }
    own = _needs(loops, precision)
    needs = _needs(loops, "float32")
    remarks = ""
    if any(np.ptp(needs[name]) > (1 + _SPARED_FOR_FLOAT32) * np.ptp(own[name]) for name in failing):
        needs = own
        remarks = " In float32, rounding needs wider ones."
    listed = [
        f"{name} from {_outwards(low, high - low, -1)} to {_outwards(high, high - low, 1)}"
        for name, (low, high) in needs.items()
        if name in failing
    ]
    bounds = loops[0].bounds
    if bounds is not None and bounds.radius is not None and any("input" in n for n in failing):
        ends = np.array([needs[f"input {i + 1}"] for i in range(len(bounds.center))])
        radius = math.sqrt(len(ends)) * float(np.abs(ends.T - bounds.center).max())
        remarks += f" The ball of inputs needs a radius of {_outwards(radius, radius, 1)}."
    return f"The narrowest limits that can be proved are: {'; '.join(listed)}.{remarks}"


def check_certified(starts: Sequence[Start], precision: str = "float64") -> None:
    """Refuse loops in which some mode may break a limit, or saturate, with no probe at all."""
    starts = [start for start in starts if start.loop.certificates is not None]
    for start in starts:
        _check_bounded(start)
    for start in starts:
        failing_modes = _failures(start.loop, precision).any(axis=1)
        if failing_modes.any():
            where = _where(start, int(failing_modes.argmax()))
            narrowest = _narrowest([one.loop for one in starts], precision)
            raise InfeasibleError(
                "limits: the controller alone cannot be shown to keep them without saturating in "
                f"{where}. {narrowest} {_OTHERWISE}"
            )


def _warn_if_unstable(starts: Sequence[Start]) -> None:
    """Warn of the first mode whose loop is unstable at the centres of its intervals."""
    for loop, models, names, place in starts:
        if loop.law.function is not None:
            continue
        # A nonlinear plant's matrices are a linearisation, and only of its first mode.
        is_linear = models.maps is None
        for mode, name in enumerate(names if is_linear else names[:1]):
            model = take(models, mode).over_all_parameters()
            if pole := unstable_pole(flow_of(model, loop.law)):
                mend = "" if mode else " Check the controller's sign: it acts on reference - y."
                # Two digits of what is past 1, which is little if the sampling is fast.
                modulus = 1 + float(f"{pole - 1:.2g}")
                warnings.warn(
                    f"the {'loop' if is_linear else 'linearised loop'} is unstable in the mode "
                    f"{name!r}{place}: it has a pole of modulus {modulus:.15g}. "
                    f"Signals that run away make any method look good.{mend}",
                    stacklevel=2,
                )
                return


def check_starts(starts: Sequence[Start], precision: str, filter: bool) -> None:
    """All checks of the loops of a study's cells, or of a monitor's one, for one method."""
    if filter:
        check_certified(starts, precision)
        loop, models = starts[0][:2]
        if loop.limits is not None and (reason := reason_for_no_promise(loop, models)):
            warnings.warn(
                f"nothing is promised of the limits, because {reason}. Inputs are not filtered; "
                "a study counts the violations.",
                stacklevel=2,
            )
    given = [start.loop.limits for start in starts if start.loop.limits is not None]
    if given and (np.abs(given) == FAR).all():
        warnings.warn("every limit is infinite, so nothing is limited.", stacklevel=2)
    _warn_if_unstable(starts)
