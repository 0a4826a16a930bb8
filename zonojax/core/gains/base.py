"""The interface of gain rules, and the two plain ones."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from zonojax.core.gains.forecast import Forecast, Gain, scheduled
from zonojax.core.systems.instant import Instant
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.zonotope import Zonotope


class AbstractGainRule(eqx.Module):
    """Chooses an observer's gain. Subclass it and write `__call__` for one trial and one mode.

    No gain can rule out the true mode. `tune` can optimise the rule's float and array fields. A
    rule with a memory also writes `init` and `update`, and finds the memory in `forecast.memory`.

    Examples:
        >>> class Halved(zj.AbstractGainRule):
        ...     def __call__(self, forecast):
        ...         return forecast.kalman_gain() / 2
        >>> method = zj.Method(zj.Predictor(Halved()))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    # Rules that never read the outputs set this to False, which lets trials share work.
    reads_outputs: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, forecast: Forecast) -> Gain:
        """The gain for this step."""

    def choose(self, forecast: Forecast) -> tuple[Gain, Array | bool]:
        """The gain, and whether the rule has found that y(k+1) cannot refute the mode."""
        return self(forecast), False

    def init(self, estimate: Zonotope, first: Instant) -> PyTree:
        """The memory at step 0."""
        return None

    def update(self, forecast: Forecast, gain: Gain) -> PyTree:
        """The memory after `gain` has been applied."""
        return forecast.memory


class KalmanGain(AbstractGainRule):
    """Combastel's zonotopic Kalman filter: the gain that gives the next set the least `f_radius`.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.KalmanGain()))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    reads_outputs: ClassVar[bool] = False

    def __call__(self, forecast: Forecast) -> Gain:
        return forecast.kalman_gain()


class FixedGain(AbstractGainRule):
    """Given gains: one matrix, one for each mode, or one for each mode and step.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.FixedGain(0.5 * np.eye(4))))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    gains: Float[Array, "*modes_and_steps n outputs"]
    reads_outputs: ClassVar[bool] = False

    def __init__(self, gains: ArrayLike) -> None:
        self.gains = as_real(gains, "gains")

    def __call__(self, forecast: Forecast) -> Gain:
        return scheduled(self.gains, 2, forecast.context)
