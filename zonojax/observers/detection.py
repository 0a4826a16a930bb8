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

from zonojax.kernels.arithmetic import as_real
from zonojax.observers.base import fitted
from zonojax.observers.forecast import Forecast
from zonojax.observers.gains import AbstractGainRule
from zonojax.observers.ratio import Ratio
from zonojax.sets.reduction import Combastel
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.relations import Instant


class DetectionGain(AbstractGainRule):
    """Maximise the F-radius of the faults' effect on the next state over that of the noise's.

    Its memory is the set of the faults' effect so far, which starts as {0}.

    Args:
        state_faults, output_faults: how faults in the unit box enter the two equations.
        by_eigenvector: solve by the full pencil's generalised eigenvector. It is slower, and the
            gain is the same.
    """

    state_faults: Float[Array, "n faults"]
    output_faults: Float[Array, "outputs faults"]
    by_eigenvector: bool = eqx.field(static=True)
    reads_outputs: ClassVar[bool] = False

    def __init__(self, state_faults: Any, output_faults: Any, by_eigenvector: bool = False) -> None:
        self.state_faults = as_real(state_faults, "state_faults")
        self.output_faults = as_real(output_faults, "output_faults")
        self.by_eigenvector = by_eigenvector

    def init(self, estimate: Zonotope, first: Instant) -> Zonotope:
        return 0 * estimate

    def _effects(self, forecast: Forecast) -> tuple[Float[Array, "n m"], Float[Array, "outputs m"]]:
        """The faults' generators in the next state and in the output."""
        model, past = forecast.now.model, forecast.memory
        X = [forecast.A @ past.generators, self.state_faults]
        Y = [forecast.C @ past.generators, self.output_faults]
        n, outputs = len(X[0]), len(Y[0])
        if model.A.radius is not None or model.C.radius is not None:
            radii = jnp.concatenate([model.A.spread @ past.radius, model.C.spread @ past.radius])
            X.append(jnp.diag(radii)[:n])
            Y.append(jnp.diag(radii)[-outputs:])
        return jnp.hstack(X), jnp.hstack(Y)

    def ratio(self, forecast: Forecast) -> Ratio:
        """The objective, as a function of the gain."""
        K, Y = forecast.kalman_gain(), forecast.output_generators
        in_state, in_output = self._effects(forecast)
        noise = (forecast.corrected(K).generators ** 2).sum()
        return Ratio(
            K, Y @ Y.T, jnp.eye(len(K), dtype=K.dtype), in_state - K @ in_output, in_output, noise
        )

    def __call__(self, forecast: Forecast) -> Float[Array, "n outputs"]:
        ratio = self.ratio(forecast)
        return ratio.best_by_eigenvector() if self.by_eigenvector else ratio.best()

    def update(self, forecast: Forecast, gain: Float[Array, "n outputs"]) -> Zonotope:
        in_state, in_output = self._effects(forecast)
        past = forecast.memory
        return fitted(
            Zonotope(past.center, in_state - gain @ in_output),
            past.generators.shape[1],
            Combastel(),
        )
