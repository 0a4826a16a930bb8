"""The detection-optimal gain, which makes faults large against the noise in the state set.

This is both the pQP gain of Tan, Olaru, Xu, Wang and Liang, "Optimal robust fault detection of
discrete-time LPV systems with measurement error-affected scheduling variables combining ZKF and
pQP", and the FD-ZKF of Pourasghar, "On the fault diagnosis of dynamic systems using set-based
approaches". On its own it often diverges: wrap it in a `Safeguard`.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.forecast import Forecast, Gain, corrected, factored
from zonojax.core.gains.ratio import Ratio
from zonojax.core.systems.instant import Instant
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope


class DetectionGain(AbstractGainRule):
    """The gain that makes the faults' effect on the next state largest, relative to the noise's.

    Both effects are sets, and are measured by their `f_radius`. The rule remembers the faults'
    effect so far. Its gain can be unstable, so put a `Safeguard` around it.

    Args:
        state_faults, output_faults: how faults in the unit box enter the two equations.
        by_eigenvector: solve by the full pencil's generalised eigenvector. It is slower, and the
            gain is the same.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.DetectionGain(np.eye(4), np.zeros((4, 4)))))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    state_faults: Float[Array, "n faults"]
    output_faults: Float[Array, "outputs faults"]
    by_eigenvector: bool = eqx.field(static=True)
    reads_outputs: ClassVar[bool] = False

    def __init__(
        self, state_faults: ArrayLike, output_faults: ArrayLike, by_eigenvector: bool = False
    ) -> None:
        self.state_faults = as_real(state_faults, "state_faults")
        self.output_faults = as_real(output_faults, "output_faults")
        self.by_eigenvector = by_eigenvector

    def init(self, estimate: Zonotope, first: Instant) -> Zonotope:
        first.model.require_linear("DetectionGain")
        return 0 * estimate

    def _effects(self, forecast: Forecast) -> tuple[Any, Any]:
        """The faults' `Factors` in the next state and in the output."""
        model, past = forecast.now.model, forecast.memory
        X = Factors(forecast.A, past.generators, jnp.asarray(self.state_faults))
        Y = Factors(forecast.C, past.generators, jnp.asarray(self.output_faults))
        if model.A.radius is None and model.C.radius is None:
            return X, Y
        radii = jnp.concatenate([model.A.spread @ past.radius, model.C.spread @ past.radius])
        in_state, in_output = jnp.split(jnp.diag(radii), [len(forecast.A)])
        return X.joined(in_state), Y.joined(in_output)

    def ratio(self, forecast: Forecast) -> Ratio:
        """The objective, as a function of the gain."""
        K, spread = forecast.kalman_gain(), factored(forecast).output.factors.gram()
        in_state, in_output = (effect.written_out() for effect in self._effects(forecast))
        noise = corrected(forecast, K).factors.gram().trace()
        identity = jnp.eye(len(K), dtype=K.dtype)
        return Ratio(K, spread, identity, in_state - K @ in_output, in_output, noise)

    def __call__(self, forecast: Forecast) -> Gain:
        ratio = self.ratio(forecast)
        return ratio.best_by_eigenvector() if self.by_eigenvector else ratio.best()

    def update(self, forecast: Forecast, gain: Gain) -> Zonotope:
        (A, block, X), (C, _, Y) = self._effects(forecast)
        effect = Factored(forecast.memory.center, Factors(A - gain @ C, block, X - gain @ Y))
        return effect.fitted(block.shape[1], Combastel(), forecast.context.kept)
